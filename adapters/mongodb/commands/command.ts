// Describes a command of the driver's as statements.
import {
  emptyStatement,
  opaqueStatement,
  type Query,
  type Statement,
  type Write,
} from '../../../src/sql/statement.js'
import { StatementCache } from '../../../src/sql/statement-cache.js'
import { hasUnknown, requireKnown, UNKNOWN } from '../inert.js'
import { fieldsIn, itemsOf, recordOf } from '../values.js'
import { objectOf, restOf, type Shape, shapeOf } from './documents.js'
import { computed, type Context } from './filter.js'
import { collectionsIn, Pipeline, TooIntricate } from './pipeline.js'
import { projected } from './projection.js'
import { bulkOf, insertOf, type Operation, rewriteOf, writesOf } from './writes.js'

export type Command = Readonly<Record<string, unknown>>

/** What a command does in one database. An update has a second statement, for its upserts. */
export interface Described {
  readonly database: string
  readonly statements: readonly Statement[]
  readonly parameters: readonly unknown[]
  /** The fields of a returned document that do not show what is stored. */
  readonly hidden: readonly string[] | 'all' | 'all but _id'
}

/** These neither read nor change any document. */
const HARMLESS = new Set(
  `hello ismaster ping buildinfo serverstatus hostinfo getparameter connectionstatus whatsmyuri
  endsessions startsession refreshsessions killsessions killcursors killop currentop getlog profile
  saslstart saslcontinue authenticate logout usersinfo rolesinfo replsetgetstatus replsetgetconfig
  listcommands top`.split(/\s+/),
)

/** These describe the data. Any write can change what they say, as a first insert makes a collection. */
const INSPECTIONS =
  /^(?:list(?:databases|collections|indexes)|(?:db|coll)stats|datasize|dbhash|explain|validate)$/

const SCHEMA_CHANGES =
  /^(?:drop|dropdatabase|dropindexes|collmod|renamecollection|converttocapped)$/

// Plans are remembered by object, so commands that differ only in their values must share theirs.
let latest: readonly Statement[] = []
const known = new StatementCache(() => latest)

function shared(statements: readonly Statement[]): readonly Statement[] {
  latest = statements
  const parts = statements.map((one) => [
    one.reads,
    one.query,
    one.writes,
    [...one.calls],
    one.hasList,
  ])
  return known.statementsIn(JSON.stringify(parts))
}

function newContext(collation?: unknown): Context {
  const statement = emptyStatement()
  return { statement, parameters: [], comparesStrings: !collation, variables: new Map() }
}

/** A row has the document twice: whole, and without the fields that the command has replaced. */
const outputsOf = (shape: Shape): Query['outputs'] =>
  [objectOf(shape.fields), restOf(shape)].map((value) => ({ name: undefined, value }))

/** A command that fails may have changed some documents all the same. */
const writing = (writes: Write[]): Statement => ({
  ...emptyStatement(),
  writes,
  countsWrites: true,
  mayCommit: true,
})

type Parts = Omit<Described, 'database'>

const alone = (statement: Partial<Statement>): Parts => ({
  statements: [{ ...emptyStatement(), ...statement }],
  parameters: [],
  hidden: 'all',
})

function read(collection: unknown, command: Command, stages: readonly unknown[]): Parts {
  requireKnown(command)
  const context = newContext(command.collation)
  const { statement, parameters } = context
  statement.returnsRows = true
  computed(command.let, shapeOf('t0'), context)
  try {
    if (typeof collection !== 'string') throw new TooIntricate()
    const pipeline = new Pipeline(collection, context)
    if (['hint', 'min', 'max', 'returnKey'].some((name) => command[name]))
      pipeline.chooseByAnyField()
    const { query, shape } = pipeline.addAll(stages)
    statement.query = { ...query, outputs: outputsOf(shape) }
    return { statements: shared([statement]), parameters, hidden: [...shape.fields.keys()] }
  } catch (error) {
    if (!(error instanceof TooIntricate)) throw error
    computed(stages, shapeOf('t0'), context)
    const own = typeof collection === 'string' ? [collection] : []
    return alone({ ...statement, reads: [...own, ...collectionsIn(stages)] })
  }
}

function stagesOf({ filter, query = filter, sort, skip, limit, singleBatch }: Command): object[] {
  return [
    { $match: query },
    { $sort: sort },
    skip ? { $skip: skip } : {},
    limit || singleBatch ? { $limit: limit } : {},
  ]
}

const rewriting = (collection: string) =>
  alone({ writes: [rewriteOf(collection)], mayCommit: true })

/** For a command that puts its result in a collection. */
function output(collection: unknown, database: unknown, own: string): Parts {
  if (typeof collection !== 'string') throw new TypeError('a collection was expected')
  // The catalog of another database is not at hand.
  return database === own ? rewriting(collection) : alone({ schema: 'changes', mayCommit: true })
}

function aggregate(command: Command, database: string): Parts {
  const stages = itemsOf(command.pipeline)
  const { $out, $merge = $out } = recordOf(stages.at(-1))
  if ($merge === undefined) return read(command.aggregate, command, stages)
  const { into = $merge } = typeof $merge === 'string' ? {} : recordOf($merge)
  const { coll, db = database } = typeof into === 'string' ? { coll: into } : recordOf(into)
  return output(coll, db, database)
}

function mapReduce(collection: string, { out }: Command, database: string): Parts {
  const options = typeof out === 'string' ? { replace: out } : recordOf(out)
  const { replace, merge = replace, reduce = merge, db = database } = options
  if (reduce !== undefined) return output(reduce, db, database)
  return alone({ reads: [collection], returnsRows: true })
}

function findAndModify(collection: string, command: Command): Parts {
  const { query: q, update: u, remove, upsert, collation, fields } = command
  requireKnown([remove, fields, command.new])
  const context = newContext()
  const operation = { q, u: remove ? undefined : u, upsert, collation }
  // What is returned has to be the old document for a delete, and the new one for an update.
  const [[{ change, columns }]] = writesOf(collection, operation, newContext()) as [
    [Write],
    Write[],
  ]
  const isRight = (change === 'delete') !== Boolean(command.new)
  const outdated = isRight ? [] : columns
  const shape = projected(shapeOf('t1'), fields, newContext())
  const stored = [...shape.fields].filter(
    ([, value]) => value.kind === 'column' && outdated?.includes(value.name) === false,
  )
  const outputs = outputsOf({ ...shape, fields: new Map(stored) })
  const [found, upserted] = writesOf(collection, operation, context, outputs)
  const reading = { ...writing(found), reads: [collection], returnsRows: true }
  const hidden = outdated
    ? [...outdated, ...shape.fields.keys()]
    : shape.fields.has('_id')
      ? 'all'
      : 'all but _id'
  return {
    statements: shared([reading, writing(upserted)]),
    parameters: context.parameters,
    hidden,
  }
}

function write(make: (context: Context) => Write[][]): Parts {
  const context = newContext()
  const statements = shared(make(context).map(writing))
  return { statements, parameters: context.parameters, hidden: 'all' }
}

const mayExpire = (indexes: unknown) =>
  hasUnknown(indexes) ||
  [indexes].flat().some((one) => fieldsIn(one)?.some(([name]) => name === 'expireAfterSeconds'))

export const fetchOf = (name: string): Statement => ({
  ...emptyStatement(),
  control: { kind: 'fetch', name },
})

const operationsIn = (list: unknown) => itemsOf(list).map(recordOf) as unknown as Operation[]

function partsOf(name: string, command: Command, database: string): Parts {
  const [subject] = Object.values(command)
  requireKnown(subject)
  const collection = String(subject)
  if (INSPECTIONS.test(name) && !command.repair)
    return alone({ returnsRows: true, readsAnything: true, readsSchema: true })
  switch (name) {
    case 'find':
      return read(subject, command, [...stagesOf(command), { $project: command.projection }])
    case 'count':
      return read(subject, command, [...stagesOf(command), { $count: 'n' }])
    case 'distinct':
      return read(subject, command, [
        ...stagesOf(command),
        { $sortByCount: `$${String(command.key)}` },
      ])
    case 'aggregate':
      return aggregate(command, database)
    case 'mapreduce':
      return mapReduce(collection, command, database)
    case 'getmore':
      return alone(fetchOf(collection))
    case 'insert':
      return write((context) => [[insertOf(collection, itemsOf(command.documents), context)]])
    case 'update':
      return write((context) => bulkOf(collection, operationsIn(command.updates), context))
    case 'delete':
      return write((context) =>
        bulkOf(collection, operationsIn(command.deletes), context).slice(0, 1),
      )
    case 'findandmodify':
      return findAndModify(collection, command)
    // A collection that the catalog lacks is looked for when it is first used.
    case 'create':
      return alone(command.viewOn ? { schema: 'changes' } : { hasEffect: true, outdates: [] })
    case 'createindexes': {
      // What was read before the collection had a TTL index would outlast its documents.
      const outdates = mayExpire(command.indexes) ? [collection] : []
      return alone({ schema: 'adds', skippable: 1, outdates })
    }
    default:
      if (SCHEMA_CHANGES.test(name))
        return alone({ schema: 'changes', skippable: 1, mayCommit: true })
      return alone(opaqueStatement(`the command ${Object.keys(command)[0]}`))
  }
}

/** A client's `bulkWrite` can name the collections of any databases. */
function clientBulk({ nsInfo, ops }: Command): Described[] {
  const operations = itemsOf(ops).map(recordOf)
  return itemsOf(nsInfo).map((info, at) => {
    const [database = '', ...rest] = String(recordOf(info).ns).split('.')
    const collection = rest.join('.')
    const documents = operations.filter((one) => one.insert === at).map((one) => one.document)
    const others = operations
      .filter((one) => one.update === at || one.delete === at)
      .map((one) => ({ ...one, q: one.filter, u: one.updateMods }))
    try {
      const parts = write((context) => [
        [
          ...(documents.length > 0 ? [insertOf(collection, documents, context)] : []),
          ...bulkOf(collection, others, context).flat(),
        ],
      ])
      return { database, ...parts }
    } catch {
      return { database, ...rewriting(collection) }
    }
  })
}

export const nameOf = (command: Command) => (Object.keys(command)[0] ?? '').toLowerCase()

function mayHaveOutput(pipeline: unknown): boolean {
  const last: unknown = Array.isArray(pipeline) ? pipeline.at(-1) : pipeline
  return last === UNKNOWN || !!fieldsIn(last)?.some(([name]) => /^\$(?:out|merge)$/.test(name))
}

/** Undefined if the stages may name any collection. */
function joinedBy(pipeline: unknown): string[] | undefined {
  try {
    return collectionsIn(pipeline)
  } catch {
    return undefined
  }
}

/** The form of a command can come from a request, so an odd one must cost no more than it has to. */
function roughPartsOf(name: string, command: Command): Parts {
  const [subject] = Object.values(command)
  const own = typeof subject === 'string' ? subject : undefined
  if (own && /^(?:insert|update|delete|findandmodify)$/.test(name)) return rewriting(own)
  const isRead =
    name === 'aggregate'
      ? !mayHaveOutput(command.pipeline)
      : /^(?:find|count|distinct)$/.test(name) || INSPECTIONS.test(name)
  if (!isRead) return alone(opaqueStatement(`a ${name} command of an unknown form`))
  const joined = joinedBy(command.pipeline)
  return alone({
    returnsRows: true,
    ...(own && joined ? { reads: [own, ...joined] } : { readsAnything: true }),
  })
}

/** Takes an inert copy of the command. */
export function describe(name: string, command: Command, database: string): Described[] {
  if (HARMLESS.has(name)) return []
  try {
    if (name === 'bulkwrite') return clientBulk(command)
    return [{ database, ...partsOf(name, command, database) }]
  } catch {
    return [{ database, ...roughPartsOf(name, command) }]
  }
}
