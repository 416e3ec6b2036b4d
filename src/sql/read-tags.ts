// The tags of a read. Each has its counterpart in write-tags.ts, and docs/internals/sql.md has both.
import { columnLabelFor, type SqlTags } from '../entry/sql-tags.js'
import type { Relation, Selector } from './catalog/relation.js'
import type { Origin, Use } from './plan/plan.js'
import {
  NULL,
  operandValues,
  type ResultValues,
  tuplesOf,
  valueOf,
  type Values,
  withoutNull,
} from './values.js'

/** The ends of the tags for what can happen to a row. `ANY` is an update or a delete. */
export const [INSERTED, DELETED, ANY] = ['/+', '/-', '']

export const updated = (column: string) => `/${columnLabelFor(column)}`

/** How a tag names the rows that have a value. */
export const having = ({ isPrimary, label }: Selector, value: string) =>
  isPrimary ? value : `${label}=${value}`

/**
 * A process that has not yet seen a new index would leave its tags out of a write. So a read has a
 * tag for the number of its selectors, and a write invalidates those of the other numbers.
 */
export const COUNTS = ['#0', '#1', '#2', '#3']
export const countOf = ({ selectors }: Relation) =>
  COUNTS[selectors.reduce((sum, { isUnique }) => sum + (isUnique ? 2 : 1), 0) % COUNTS.length]

/** Past this many tags for some rows, any column of them counts. */
const MANY = 160

/** One execution of a read. */
export interface Reading {
  readonly parameters: readonly unknown[]
  readonly result: ResultValues | undefined
  readonly rowCount: number | undefined
  /** True if the run has so many tags that it should get no more for single values. */
  readonly isCoarse: boolean
}

type Columns = readonly string[] | undefined
type Found = readonly [Selector, readonly string[]]

const both = (a: Columns, b: Columns) => a && b && [...new Set([...a, ...b])]

/** Works out which changes to a table can alter what one use of it gave. */
export class ReadTags {
  readonly #start: string
  readonly #relation: Relation

  constructor(
    private readonly use: Use,
    private readonly reading: Reading,
    private readonly tags: SqlTags,
    private readonly into: Set<string>,
  ) {
    this.#relation = use.relation
    this.#start = `${tags.database}:${use.relation.label}:`
  }

  add(): void {
    const { deciding, shown, isPlain } = this.use
    const { label, primary } = this.#relation
    this.into.add(this.tags.anyRead(label)).add(this.#start + countOf(this.#relation))
    const limit = this.#first((selector) => this.#limitOn(selector))
    const identity = limit?.[0].isPrimary ? limit : this.#first((one) => this.#returnedBy(one))

    if (limit?.[0].isUnique) {
      const [selector, values] = limit
      const own = primary && this.#exposedBy(primary)
      const isFound = own?.length === values.length
      const isComplete = isFound || this.#exists(selector, values)
      if (selector.isPrimary || isComplete || !identity) {
        const rows: Found = isFound && primary ? [primary, own] : limit
        this.#onRows(rows, this.#eventsOf(both(deciding, shown), true), true)
        if (!isComplete) this.#onPartition(limit, [INSERTED])
        return
      }
    }

    const limited = limit?.[0].columns ?? []
    const chosen = (identity ? deciding : both(deciding, shown))?.filter(
      (one) => !limited.includes(one),
    )
    const isKnown = identity !== undefined && isPlain
    const events = this.#eventsOf(chosen, !isKnown)
    this.#onPartition(
      limit,
      !limit && this.#ignoresInserts(isKnown) ? events : [INSERTED, ...events],
    )
    if (!identity || !chosen) return
    const others = both(shown, isPlain ? limited : [])?.filter((one) => !chosen.includes(one))
    this.#onRows(identity, this.#eventsOf(others, isPlain), false)
  }

  #first(valuesOf: (selector: Selector) => Values): Found | undefined {
    if (this.reading.isCoarse) return undefined
    for (const selector of this.#relation.selectors) {
      const values = valuesOf(selector)
      if (values) return [selector, values]
    }
    return undefined
  }

  #limitOn({ columns }: Selector): Values {
    return tuplesOf(columns, (column) => this.#fewest(column, this.use.limits.get(column)))
  }

  #returnedBy({ columns, isUnique }: Selector): Values {
    // A row whose unique column is null has no value to be known by.
    if (!isUnique || columns.some((one) => this.#relation.columns.get(one)?.isNullable)) return
    return tuplesOf(columns, (column) => this.#fewest(column, this.use.returned.get(column)))
  }

  /** The values of a unique column in exactly the rows that were returned. */
  #exposedBy({ columns, isUnique }: Selector): Values {
    const [column = '', other] = columns
    const path = isUnique && other === undefined && this.use.exposed.get(column)
    return path ? this.#fewest(column, [{ path }]) : undefined
  }

  #fewest(column: string, origins: readonly Origin[] = []): Values {
    const { parameters, result } = this.reading
    const type = this.#relation.columns.get(column)?.type
    let fewest: Values
    for (const origin of type ? origins : []) {
      let values: Values
      if ('operands' in origin) values = type && operandValues(origin.operands, type, parameters)
      else values = type && result?.at(origin.path, type)
      if (
        'pin' in origin &&
        !(origin.pin && this.#isOne(origin.pin) && values?.some((one) => one !== NULL))
      )
        continue
      values = withoutNull(values)
      if (values && values.length < (fewest?.length ?? Infinity)) fewest = values
    }
    return fewest
  }

  #isOne([operand, other]: NonNullable<Extract<Origin, { path: unknown }>['pin']>): boolean {
    const value = operand && valueOf(operand, this.reading.parameters)
    const isList = operand && 'isList' in operand && operand.isList
    return !other && (!isList || (Array.isArray(value) && value.flat().length === 1))
  }

  /** True if each of these values of a unique key has its row, so that no insert can add one. */
  #exists(selector: Selector, values: readonly string[]): boolean {
    const { referenced, proves } = this.use
    const { rowCount = 0 } = this.reading
    if (selector.columns.length === 1 && referenced.has(selector.columns.join())) return true
    if (this.#exposedBy(selector)?.length === values.length) return true
    if (proves === 'each') return rowCount === values.length
    return proves === 'some' && values.length === 1 && rowCount > 0
  }

  /**
   * Nothing points at a new row yet, so a table that is reached by a foreign key gains none. A row
   * may be deleted and put back changed, though, which has to be noticed or else not matter.
   */
  #ignoresInserts(ignoresDeletes: boolean): boolean {
    const { referenced, deciding } = this.use
    return [...referenced].some((key) => !ignoresDeletes || deciding?.every((one) => one === key))
  }

  #eventsOf(columns: Columns, withDelete: boolean): string[] {
    const { primary, order } = this.#relation
    // A write that changes the primary key counts as a delete and an insert.
    const isKey = (one: string) => primary?.columns.includes(one)
    const isEvery = order?.every((one) => isKey(one) || columns?.includes(one)) && withDelete
    if (!columns || isEvery) return [ANY]
    const events = columns.filter((one) => !isKey(one)).map(updated)
    return withDelete ? [...events, DELETED] : events
  }

  /** For changes to any row that has one of the values, or with no limit to any row at all. */
  #onPartition(limit: Found | undefined, events: readonly string[]): void {
    if (!limit) {
      if (events.includes(ANY)) this.into.add(this.tags.anyWrite(this.#relation.label))
      else this.#add('', events)
      return
    }
    const [selector, values] = limit
    if (values.length === 0) return
    this.#add(`${selector.label}=?`, events)
    const fitted = fit(values, events)
    for (const value of values) this.#add(having(selector, value), fitted)
  }

  /**
   * For changes to some known rows. A write names its rows by the best selector that it knows, so this
   * listens on each: for the rows' own values where it has them, and otherwise for any.
   */
  #onRows([key, values]: Found, events: readonly string[], mayLackSome: boolean): void {
    if (events.length === 0 || values.length === 0) return
    if (!key.isPrimary) return this.#onPartition([key, values], events)
    const fitted = fit(values, events)
    for (const value of values) this.#add(value, fitted)
    const others = this.#relation.selectors.slice(1).map((selector) => {
      const exposed = this.#exposedBy(selector)
      const isWhole = !mayLackSome || exposed?.length === values.length
      return [selector.label, (isWhole ? exposed : undefined) ?? this.#limitOn(selector)] as const
    })
    if (others.every(([, known]) => !known)) return this.#add(`${key.label}=?`, events)
    this.#add('!', events)
    for (const [label, known] of others) {
      if (!known) this.#add(`${label}!`, events)
      const some = fit(known ?? [], events)
      for (const value of known ?? []) this.#add(`${label}!${value}`, some)
    }
  }

  #add(rows: string, events: readonly string[]): void {
    const start = this.#start + rows
    for (const event of events) this.into.add(start + event)
  }
}

function fit(values: readonly string[], events: readonly string[]): readonly string[] {
  if (values.length * events.length <= MANY || events.length === 1) return events
  return events.includes(INSERTED) ? [INSERTED, ANY] : [ANY]
}
