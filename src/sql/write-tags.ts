// The tags that a write invalidates. Each has its counterpart in read-tags.ts.
import type { SqlTags } from '../entry/sql-tags.js'
import type { Relation, Selector } from './catalog/relation.js'
import { ANY, DELETED, INSERTED, type TableTags, tableTagsOf } from './table-tags.js'
import { NULL, tuplesOf, type Values, withoutNull } from './values.js'

/** For some columns, every value that the written rows have. */
export type Known = (column: string) => Values

/** Past this many tags for one selector, its values count as unknown. */
const [MANY, MANY_BY_KEY] = [300, 1500]

/** Works out which reads a change to some rows of a table can alter. */
export class WriteTags {
  readonly #tags: TableTags

  constructor(
    private readonly relation: Relation,
    tags: SqlTags,
    private readonly into: Set<string>,
  ) {
    this.#tags = tableTagsOf(relation, tags)
    into.add(tags.anyTable).add(this.#tags.anyWrite)
    for (const count of this.#tags.otherCounts) into.add(count)
  }

  everything(): void {
    this.into.add(this.#tags.anyRead)
  }

  inserted(after: Known): void {
    this.#tags.addAny(this.into, 'having', undefined, [INSERTED])
    for (const selector of this.relation.selectors) this.#onPartition(selector, after, [INSERTED])
  }

  deleted(before: Known): void {
    this.#changed(before, [DELETED])
  }

  /** `columns` is undefined if any of them may have changed. */
  updated(columns: readonly string[] | undefined, before: Known, after: Known): void {
    const { primary, selectors } = this.relation
    const isSet = (selector: Selector) => selector.columns.some((one) => columns?.includes(one))
    const rows = (primary && tuplesOf(primary.columns, before)?.length) ?? 0
    if (!columns || (primary && isSet(primary)) || rows * (columns.length + 1) > MANY_BY_KEY) {
      this.deleted(before)
      return this.inserted(after)
    }
    this.#changed(
      before,
      columns.map((one) => this.#tags.updated(one)),
    )
    // The rows move from one value's reads to another's.
    for (const selector of selectors.filter(isSet)) {
      this.#onPartition(selector, before, [DELETED])
      this.#onPartition(selector, after, [INSERTED])
    }
  }

  #changed(before: Known, own: readonly string[]): void {
    const { primary, selectors } = this.relation
    const events = [...own, ANY]
    this.#tags.addAny(this.into, 'having', undefined, own)
    let best: readonly [Selector, readonly string[]] | undefined
    for (const selector of selectors) {
      const values = this.#onPartition(selector, before, events)
      if (values && !values.includes(NULL)) best ??= [selector, values]
    }
    // Reads that know their rows by primary key hear of a write that does not through these.
    if (!primary || best?.[0] === primary) return
    this.#tags.addAny(this.into, 'named', best?.[0], events)
    if (best) this.#tags.addValues(this.into, 'named', ...best, events)
  }

  /** Returns the values that it named. */
  #onPartition(selector: Selector, known: Known, events: readonly string[]): Values {
    const values = tuplesOf(selector.columns, known)
    if (!values || values.length * events.length > (selector.isPrimary ? MANY_BY_KEY : MANY))
      return void this.#tags.addAny(this.into, 'having', selector, events)
    this.#tags.addValues(this.into, 'having', selector, withoutNull(values) ?? [], events)
    return values
  }
}
