import { columnLabelFor, type SqlTags } from '../entry/sql-tags.js'
import type { Relation, Selector } from './catalog/relation.js'

/** The ends of the tags for what can happen to a row. `ANY` is an update or a delete. */
export const [INSERTED, DELETED, ANY] = ['/+', '/-', '']

const COUNTS = 4

/** What stands before a value, for a partition and for a write that does not know its primary keys. */
const MARKS = { having: '=', named: '!' } as const

type Way = keyof typeof MARKS

const known = new WeakMap<Relation, TableTags>()

export function tableTagsOf(relation: Relation, tags: SqlTags): TableTags {
  let own = known.get(relation)
  if (!own) known.set(relation, (own = new TableTags(relation, tags)))
  return own
}

/**
 * Spells the tags of one table, for reads and writes alike. Those without a value are made once, so
 * that all entries share them and none is hashed again. docs/internals/sql.md has the grammar.
 */
export class TableTags {
  readonly anyRead: string
  readonly anyWrite: string
  /**
   * A process that has not yet seen a new index would leave its tags out of a write. So a read has a
   * tag for the number of its selectors, and a write invalidates those of the other numbers.
   */
  readonly count: string
  readonly otherCounts: readonly string[]
  readonly #start: string
  readonly #events = new Map<string, string>()
  readonly #valueless = {
    having: new Map<unknown, Map<string, string>>(),
    named: new Map<unknown, Map<string, string>>(),
  }

  constructor({ label, selectors }: Relation, tags: SqlTags) {
    this.anyRead = tags.anyRead(label)
    this.anyWrite = tags.anyWrite(label)
    this.#start = `${tags.database}:${label}:`
    const own = selectors.reduce((sum, { isUnique }) => sum + (isUnique ? 2 : 1), 0) % COUNTS
    this.count = `${this.#start}#${own}`
    const all = Array.from({ length: COUNTS }, (_, count) => `${this.#start}#${count}`)
    this.otherCounts = all.filter((one) => one !== this.count)
  }

  /** The event of an update of this column. */
  updated(column: string): string {
    let event = this.#events.get(column)
    if (event === undefined) this.#events.set(column, (event = `/${columnLabelFor(column)}`))
    return event
  }

  /** For the rows that have one of these values. */
  addValues(
    into: Set<string>,
    way: Way,
    { isPrimary, label }: Selector,
    values: readonly string[],
    events: readonly string[],
  ): void {
    const start = isPrimary ? this.#start : this.#start + label + MARKS[way]
    for (const value of values) for (const event of events) into.add(start + (value + event))
  }

  /** For rows whose values of the selector are not known, or with no selector for any rows. */
  addAny(
    into: Set<string>,
    way: Way,
    selector: Selector | undefined,
    events: readonly string[],
  ): void {
    let made = this.#valueless[way].get(selector)
    if (!made) this.#valueless[way].set(selector, (made = new Map<string, string>()))
    for (const event of events) {
      let tag = made.get(event)
      if (tag === undefined) {
        const rows =
          way === 'named' ? `${selector?.label ?? ''}!` : selector ? `${selector.label}=?` : ''
        made.set(event, (tag = this.#start + rows + event))
      }
      into.add(tag)
    }
  }
}
