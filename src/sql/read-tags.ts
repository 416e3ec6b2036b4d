// The tags of a read. Each has its counterpart in write-tags.ts, and docs/internals/sql.md has both.
import type { SqlTags } from '../entry/sql-tags.js'
import type { Relation, Selector } from './catalog/relation.js'
import type { Origin, Use } from './plan/plan.js'
import type { Operand } from './statement.js'
import { ANY, DELETED, INSERTED, type TableTags, tableTagsOf } from './table-tags.js'
import {
  NULL,
  operandValues,
  type ResultValues,
  tuplesOf,
  valueOf,
  type Values,
  withoutNull,
} from './values.js'

/** Past this many tags for some rows, any column of them counts. */
const MANY = 160

/** One execution of a read. */
export interface Reading {
  readonly parameters: readonly unknown[]
  readonly result: ResultValues | undefined
  readonly rowCount: number | undefined
  readonly insertId?: string | undefined
  /** True if the run has so many tags that it should get no more for single values. */
  readonly isCoarse: boolean
}

type Columns = readonly string[] | undefined
type Found = readonly [Selector, readonly string[]]

const both = (a: Columns, b: Columns) => a && b && a.concat(b.filter((one) => !a.includes(one)))

/** Works out which changes to a table can alter what one use of it gave. */
export class ReadTags {
  readonly #tags: TableTags
  readonly #relation: Relation

  constructor(
    private readonly use: Use,
    private readonly reading: Reading,
    tags: SqlTags,
    private readonly into: Set<string>,
  ) {
    this.#relation = use.relation
    this.#tags = tableTagsOf(use.relation, tags)
  }

  add(): void {
    const { deciding, shown, isPlain } = this.use
    const { primary } = this.#relation
    this.into.add(this.#tags.anyRead).add(this.#tags.count)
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
    if (!type) return undefined
    let fewest: Values
    for (const origin of origins) {
      let values =
        'operands' in origin
          ? operandValues(origin.operands, type, parameters)
          : result?.at(origin.path, type)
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

  #isOne([operand, other]: readonly Operand[]): boolean {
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
    const events = columns.filter((one) => !isKey(one)).map((one) => this.#tags.updated(one))
    return withDelete ? [...events, DELETED] : events
  }

  /** For changes to any row that has one of the values, or with no limit to any row at all. */
  #onPartition(limit: Found | undefined, events: readonly string[]): void {
    const { into } = this
    const [selector, values] = limit ?? []
    if (!selector && events.includes(ANY)) return void into.add(this.#tags.anyWrite)
    if (values?.length === 0) return
    this.#tags.addAny(into, 'having', selector, events)
    if (selector && values)
      this.#tags.addValues(into, 'having', selector, values, fit(values, events))
  }

  /**
   * For changes to some known rows. A write names its rows by the best selector that it knows, so this
   * listens on each: for the rows' own values where it has them, and otherwise for any.
   */
  #onRows([key, values]: Found, events: readonly string[], mayLackSome: boolean): void {
    if (events.length === 0 || values.length === 0) return
    if (!key.isPrimary) return this.#onPartition([key, values], events)
    const [tags, { into }] = [this.#tags, this]
    tags.addValues(into, 'having', key, values, fit(values, events))
    const others = this.#relation.selectors.slice(1).map((selector) => {
      const exposed = this.#exposedBy(selector)
      const isWhole = !mayLackSome || exposed?.length === values.length
      return [selector, (isWhole ? exposed : undefined) ?? this.#limitOn(selector)] as const
    })
    if (others.every(([, known]) => !known)) return tags.addAny(into, 'having', key, events)
    tags.addAny(into, 'named', undefined, events)
    for (const [selector, known] of others) {
      if (known) tags.addValues(into, 'named', selector, known, fit(known, events))
      else tags.addAny(into, 'named', selector, events)
    }
  }
}

function fit(values: readonly string[], events: readonly string[]): readonly string[] {
  if (values.length * events.length <= MANY || events.length === 1) return events
  return events.includes(INSERTED) ? [INSERTED, ANY] : [ANY]
}
