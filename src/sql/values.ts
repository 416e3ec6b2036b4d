// The values of a column, in the one spelling that tags use for them.
import { hash } from 'node:crypto'
import { type KeyType, type Operand, typeName } from './statement.js'

/** A statement that names more values than this counts as naming none. */
export const MAX_VALUES = 500

/** Stands for a null among some values. It equals nothing, so no tag has it. */
export const NULL = ''

/** Some distinct values, or undefined if they are not known. */
export type Values = readonly string[] | undefined

/** A statement's result, as the server sent it. A field that holds JSON may be text or parsed. */
export interface Rows {
  readonly names: readonly string[]
  readonly rows: readonly (readonly unknown[])[]
}

/** Where the values of a column are in a result. */
export interface Path {
  readonly at: number
  /** If the position came from expanding a `*`: the names that the result must have for it to hold. */
  readonly names?: readonly (string | undefined)[] | undefined
  /** If the field is JSON, the keys that lead to the values. `null` stands for each item of a list. */
  readonly steps?: readonly (string | number | null)[] | undefined
}

/** A value may be a secret, such as a session's id, and tags are shown and stored. */
export const digest = (text: string) => hash('sha256', text, 'base64url').slice(0, 12)

const BOOLEANS = new Map<unknown, string>([
  ...[true, 't', 'true'].map((one) => [one, 'true'] as const),
  ...[false, 'f', 'false'].map((one) => [one, 'false'] as const),
])

/** One text for all the spellings of a value. Undefined if the database might read it another way. */
export function canonical(value: unknown, type: KeyType): string | undefined {
  if (typeof type === 'object') return type.spell(value)
  if (value === null) return NULL
  if (type === 'boolean') return BOOLEANS.get(value)
  if (!isExact(value)) return undefined
  const text = String(value)
  if (type === 'integer') {
    if (/^[1-9]\d{0,29}$/.test(text)) return text
    return /^[+-]?\d{1,30}$/.test(text) ? String(BigInt(text)) : undefined
  }
  // A varchar column silently drops the spaces that do not fit.
  if (type === 'text') return text.endsWith(' ') ? undefined : digest(text)
  const hex = text.toLowerCase().replace(/[-{}]/g, '')
  return /^[\da-f]{32}$/.test(hex) ? digest(hex) : undefined
}

const isExact = (value: unknown): value is string | number | bigint =>
  typeof value === 'string' || typeof value === 'bigint' || Number.isSafeInteger(value)

function canonicalAll(given: readonly unknown[], type: KeyType): Values {
  if (given.length === 1) {
    const only = canonical(given[0], type)
    return only === undefined ? undefined : [only]
  }
  const values = new Set<string>()
  let previous: unknown = values
  for (const value of given) {
    // A join repeats its parent's key in row after row.
    if (value === previous) continue
    previous = value
    const text = canonical(value, type)
    if (text === undefined || values.add(text).size > MAX_VALUES) return undefined
  }
  return [...values]
}

export const valueOf = (operand: Operand, parameters: readonly unknown[]) =>
  'constant' in operand ? operand.constant : parameters[operand.parameter]

export function operandValues(
  operands: readonly Operand[],
  type: KeyType,
  parameters: readonly unknown[],
): Values {
  let given: unknown[] = []
  for (const operand of operands) {
    if (operand.cast && typeName(operand.cast) !== typeName(type)) return undefined
    const value = valueOf(operand, parameters)
    if ('constant' in operand || !operand.isList) given.push(value)
    else if (Array.isArray(value)) given = given.concat(value)
    else return undefined
  }
  return canonicalAll(given, type)
}

/** Finds the values of columns in one result. */
export class ResultValues {
  readonly #found = new Map<Path, Values>()
  #parsed: Map<number, unknown[]> | undefined

  constructor(private readonly result: Rows) {}

  at(path: Path, type: KeyType): Values {
    if (this.#found.has(path)) return this.#found.get(path)
    const given = this.#follow(path)
    const values = given && canonicalAll(given, type)
    this.#found.set(path, values)
    return values
  }

  #follow({ at, names, steps }: Path): unknown[] | undefined {
    const { names: actual, rows } = this.result
    const differs = (name: string | undefined, index: number) => name && name !== actual[index]
    if (names && (names.length !== actual.length || names.some(differs))) return undefined
    if (!steps) return rows.map((row) => row[at])
    let level = this.#jsonAt(at)
    for (const step of steps) {
      const next: unknown[] = []
      for (const one of level) {
        if (one === null || (step !== null && Array.isArray(one) && one.length === 0)) continue
        if (typeof one !== 'object') return undefined
        if (step !== null) next.push((one as Record<string, unknown>)[step])
        else if (Array.isArray(one)) for (const item of one) next.push(item)
        else return undefined
      }
      level = next
    }
    return level
  }

  #jsonAt(at: number): unknown[] {
    const parsed = (this.#parsed ??= new Map<number, unknown[]>())
    const parse = (field: unknown): unknown =>
      typeof field === 'string' ? JSON.parse(field) : (field ?? null)
    const column = parsed.get(at) ?? this.result.rows.map((row) => parse(row[at]))
    parsed.set(at, column)
    return column
  }
}

export const withoutNull = (values: Values) =>
  values?.includes(NULL) ? values.filter((one) => one !== NULL) : values

/** Every combination of the columns' values. One that has a null is a null. */
export function tuplesOf(columns: readonly string[], valuesOf: (column: string) => Values): Values {
  let tuples: Values
  for (const column of columns) {
    const values = valuesOf(column)
    if (!values || values.length * (tuples?.length ?? 1) > MAX_VALUES) return undefined
    tuples =
      tuples?.flatMap((start) => values.map((one) => start && one && `${start},${one}`)) ?? values
  }
  return tuples
}
