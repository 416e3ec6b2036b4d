// Describes inserts, updates and deletes.
import { emptyStatement, type Query, type Write } from '../../../src/sql/statement.js'
import { MAX_VALUES } from '../../../src/sql/values.js'
import { requireKnown, UNKNOWN } from '../inert.js'
import { fieldsIn, fieldsOf, headOf, itemsOf, keyOf, recordOf } from '../values.js'
import { type Context, keysIn, operandFor } from './filter.js'
import { Pipeline } from './pipeline.js'

/** One update or delete, in the words of the `update` command. A delete has no `u`. */
export interface Operation {
  readonly q: unknown
  readonly u?: unknown
  readonly upsert?: unknown
  readonly collation?: unknown
}

/** The operators whose result is never an array, if a pipeline sets a field to one of them. */
const GIVES_SCALAR =
  /^\$(?:add|subtract|multiply|divide|concat|size|not|and|or|eq|ne|gte?|lte?|trim|to(?:Lower|Upper|String|Int|Long|Bool|Date|ObjectId))$/

const mayBeList = (value: unknown) => Array.isArray(value) || value === UNKNOWN

/** What is written to each top-level field. */
class Assignments {
  /** Undefined stands for a value that is not known. A null equals no key, and so is left out. */
  readonly #values = new Map<string, unknown[] | undefined>()
  readonly #lists = new Set<string>()

  set(path: string, value: unknown): void {
    const name = headOf(path)
    const key = name === path ? keyOf(value) : undefined
    if (key === undefined && !(name === path && value === null))
      return this.compute(path, mayBeList(value))
    if (!this.#values.has(name)) this.#values.set(name, [])
    if (key !== undefined) this.#values.get(name)?.push(key)
  }

  compute(path: string, isList: boolean): void {
    this.#values.set(headOf(path), undefined)
    // A list inside a field makes it a document, which equals no key.
    if (isList && !path.includes('.')) this.#lists.add(path)
  }

  has(name: string): boolean {
    return this.#values.has(name)
  }

  describe(context: Context): Pick<Write, 'columns' | 'values' | 'lists'> {
    const all = [...this.#values.values()]
    return {
      columns: [...this.#values.keys()],
      values: all.map((keys) => keys && [operandFor(context, keys)]),
      ...(this.#lists.size > 0 && { lists: [...this.#lists] }),
    }
  }
}

export function insertOf(table: string, documents: readonly unknown[], context: Context): Write {
  const assignments = new Assignments()
  for (const document of documents) {
    const fields = fieldsOf(document)
    for (const [name, value] of fields) {
      if (documents.length > MAX_VALUES) assignments.compute(name, mayBeList(value))
      // In an insert, `undefined` is either null or left out.
      else assignments.set(name, value ?? null)
    }
    if (!fields.some(([name, value]) => name === '_id' && value !== undefined))
      assignments.compute('_id', false)
  }
  return { table, change: 'insert', ...assignments.describe(context) }
}

function addOperators(update: unknown, changed: Assignments, inserted: Assignments): void {
  for (const [operator, operands] of fieldsOf(update))
    for (const [path, value] of fieldsOf(operands))
      for (const one of operator === '$setOnInsert' ? [inserted] : [changed, inserted]) {
        if (operator === '$set' || operator === '$setOnInsert') one.set(path, value)
        else if (operator === '$unset' || operator === '$rename') one.set(path, null)
        else if (operator === '$min' || operator === '$max') one.compute(path, mayBeList(value))
        else one.compute(path, !/^\$(?:inc|mul|bit|currentDate|pop|pull|pullAll)$/.test(operator))
        if (operator !== '$rename') continue
        requireKnown(value)
        one.compute(String(value), true)
      }
}

/** False if the stages may change any field. */
function addStages(stages: readonly unknown[], changed: Assignments): boolean {
  for (const [stage, value] of stages.flatMap((one) => fieldsOf(one))) {
    if (stage === '$unset') for (const path of [value].flat()) changed.compute(String(path), false)
    else if (stage !== '$set' && stage !== '$addFields') return false
    else
      for (const [path, operand] of fieldsOf(value)) {
        const operator = fieldsIn(operand)?.[0]?.[0]
        const isField = typeof operand === 'string' && /^\$(?!\$NOW$)/.test(operand)
        const isComputed = operator?.startsWith('$') === true && !GIVES_SCALAR.test(operator)
        changed.compute(path, isField || isComputed || Array.isArray(operand))
      }
  }
  return true
}

/** An upsert starts from the equalities of its filter. */
function addFilter(filter: unknown, inserted: Assignments, context: Context): void {
  for (const [path, value] of fieldsOf(filter)) {
    if (path === '$and' || path === '$or')
      for (const one of itemsOf(value)) addFilter(one, inserted, context)
    if (path.startsWith('$')) continue
    const keys = keysIn(value, { ...context, comparesStrings: true })
    const { $eq = value, $in = [], $all = [] } = fieldsIn(value) ? recordOf(value) : {}
    const hasList = [$eq, ...itemsOf($in), ...itemsOf($all)].some(Array.isArray)
    if (keys === undefined || Array.isArray(keys)) inserted.compute(path, hasList)
    else inserted.set(path, $eq)
  }
}

/** The write that an operation makes to the documents that it finds, and the one if it finds none. */
export function writesOf(
  table: string,
  { q, u, upsert, collation }: Operation,
  outer: Context,
  outputs: Query['outputs'] = [],
): [found: Write[], upserted: Write[]] {
  requireKnown([q, upsert, collation, Array.isArray(u) && u])
  const context = { ...outer, statement: emptyStatement(), comparesStrings: !collation }
  const chosen = new Pipeline(table, context)
  chosen.add('$match', q)
  const query = { ...chosen.query, outputs }
  if (u === undefined) return [[{ table, change: 'delete', query }], []]

  const [changed, inserted] = [new Assignments(), new Assignments()]
  const insert = (): Write => {
    addFilter(q, inserted, context)
    if (!inserted.has('_id') || fieldsOf(q).some(([name]) => name === '$or'))
      inserted.compute('_id', false)
    return { table, change: 'insert', ...inserted.describe(context) }
  }
  if (Array.isArray(u)) {
    const written = addStages(u, changed) ? changed.describe(context) : { lists: 'any' as const }
    const anything: Write = { table, change: 'insert', lists: 'any' }
    return [[{ table, change: 'update', query, ...written }], upsert ? [anything] : []]
  }
  if (fieldsOf(u)[0]?.[0].startsWith('$')) {
    addOperators(u, changed, inserted)
    const update: Write = { table, change: 'update', query, ...changed.describe(context) }
    return [[update], upsert ? [insert()] : []]
  }
  // A replacement keeps the id of the document that it found.
  const [, wanted] = fieldsOf(q).find(([name]) => name === '_id') ?? []
  const id = keyOf(wanted) === undefined || collation ? {} : { _id: wanted }
  const replacement = insertOf(table, [{ ...recordOf(u), ...id }], context)
  return [[{ table, change: 'delete', query }, replacement], upsert ? [replacement] : []]
}

/** For a change to any documents of a collection. */
export const rewriteOf = (table: string): Write => ({ table, change: 'truncate', lists: 'any' })

const MAX_SHAPES = 32

/** Operations that differ only in their values become one write with lists of those values. */
export function bulkOf(
  table: string,
  operations: readonly Operation[],
  context: Context,
): [found: Write[], upserted: Write[]] {
  const [first, second] = operations
  if (first && !second) return writesOf(table, first, context)
  if (operations.length > MAX_VALUES) return [[rewriteOf(table)], [rewriteOf(table)]]
  const groups = new Map<string, readonly [Operation, unknown[][]]>()
  for (const operation of operations) {
    const parameters: unknown[] = []
    const shape = JSON.stringify(writesOf(table, operation, { ...context, parameters }))
    const [, lists] = groups.get(shape) ?? [operation, parameters.map((): unknown[] => [])]
    parameters.forEach((value, at) => lists[at]?.push(value))
    groups.set(shape, [operation, lists])
  }
  if (groups.size > MAX_SHAPES) return [[rewriteOf(table)], [rewriteOf(table)]]
  const all: [Write[], Write[]] = [[], []]
  for (const [operation, lists] of groups.values()) {
    const start = context.parameters.length
    const [found, upserted] = writesOf(table, operation, { ...context, takesLists: true })
    lists.forEach((values, at) => (context.parameters[start + at] = values.flat()))
    all[0].push(...found)
    all[1].push(...upserted)
  }
  return all
}
