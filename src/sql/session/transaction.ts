import { type SqlTags, widened } from '../../entry/sql-tags.js'

/** Past this many tags, the rows of a transaction count as their whole tables. */
const MAX_TAGS = 4000

/** The tags that an open transaction will invalidate if it commits. */
export class Transaction {
  /** The first level is for the writes before any savepoint. */
  readonly #levels: { name?: string; tags: Set<string> }[] = [{ tags: new Set() }]
  /** It was given another transaction's snapshot, whose age is not known. */
  hasForeignSnapshot = false
  /** Its uncommitted rows may have reached a run that could not be told. */
  wasExposed = false

  /** `position` is where the invalidation log stood before it began. */
  constructor(
    readonly position: number,
    private readonly own: SqlTags,
  ) {}

  get hasWritten(): boolean {
    return this.#levels.some(({ tags }) => tags.size > 0)
  }

  get tags(): string[] {
    const { database, schema } = this.own
    const [first, second] = this.#levels
    const all =
      second || !first ? new Set(this.#levels.flatMap(({ tags }) => [...tags])) : first.tags
    if (!all.has(database)) return [...all]
    return all.has(schema) ? [database, schema] : [database]
  }

  /** True if it will invalidate any of these. */
  covers(others: readonly string[]): boolean {
    return this.#levels.some(({ tags }) => others.some((tag) => tags.has(tag)))
  }

  add(tags: Iterable<string>): void {
    const level = this.#levels.at(-1)
    if (!level) return
    for (const tag of tags) level.tags.add(tag)
    if (level.tags.size > MAX_TAGS) level.tags = widened(level.tags)
  }

  savepoint(name: string): void {
    this.#levels.push({ name, tags: new Set() })
  }

  release(name: string): void {
    const at = this.#levels.findLastIndex((level) => level.name === name)
    if (at > 0) this.#merge(at)
  }

  rollBackTo(name: string): void {
    const at = this.#levels.findLastIndex((level) => level.name === name)
    if (at > 0 && !this.wasExposed) this.#levels.splice(at, Infinity, { name, tags: new Set() })
  }

  /** For when it is not known which savepoints exist. No later rollback to one drops any tag. */
  forgetSavepoints(): void {
    this.#merge(1)
  }

  #merge(from: number): void {
    for (const { tags } of this.#levels.splice(from)) this.add(tags)
  }
}
