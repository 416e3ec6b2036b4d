import { randomBytes } from 'node:crypto'
import { type Entry, soften } from '../entry/entry.js'
import { type Invalidation, patternTest, type TagSet } from '../entry/invalidation.js'

interface LogRecord {
  readonly position: number
  readonly at: number
  /** When this process heard of it. Unlike `at`, this does not depend on another host's clock. */
  readonly heardAt: number
  readonly tags: readonly string[]
  readonly soft: boolean
  readonly matches?: (tagSet: TagSet) => boolean
}

const MAX_TAGS = 32_768
const MAX_PATTERNS = 1024

/** The share of the log's capacity that an invalidation takes. */
export const shareOfLog = ({ tags, patterns }: Invalidation) =>
  (tags.length + patterns.length + 1) / MAX_TAGS + patterns.length / MAX_PATTERNS

/**
 * The ordered log of invalidations that this process knows about. Recording one touches no entry,
 * so it costs the same however many entries it covers. Each entry is checked when it is next read.
 */
export class InvalidationLog {
  /** Distinguishes this log's positions from those that an earlier process left in a store. */
  readonly epoch = randomBytes(8).toString('hex')
  position = 0
  /**
   * Records up to this position have been discarded, so an entry that was last checked before it
   * must be treated as invalid.
   */
  #floor = 0
  /** When the latest discarded record was heard of. */
  #floorAt = -Infinity
  #latestAt = -Infinity
  readonly #records = new Map<number, LogRecord>()
  #weight = 0
  #patterns: LogRecord[] = []
  readonly #lastHard = new Map<string, LogRecord>()
  readonly #lastSoft = new Map<string, LogRecord>()

  record({ tags, patterns, soft, all }: Invalidation, at: number, heardAt = at): void {
    this.#latestAt = heardAt
    if (all) {
      this.#forgetThrough(++this.position)
      this.#floorAt = heardAt
      return
    }
    if (tags.length > 0) {
      const record = this.#append({ position: ++this.position, at, heardAt, tags, soft })
      for (const tag of tags) (soft ? this.#lastSoft : this.#lastHard).set(tag, record)
    }
    for (const pattern of patterns) {
      const matches = patternTest(pattern)
      const record = { position: ++this.position, at, heardAt, tags: [], soft, matches }
      this.#patterns.push(this.#append(record))
    }
    this.#trim()
  }

  /** Advances the position without invalidating anything. */
  advance(): number {
    this.#append({ position: ++this.position, at: 0, heardAt: -Infinity, tags: [], soft: false })
    this.#trim()
    return this.position
  }

  /** Returns false if the entry was invalidated. A soft invalidation only marks the entry stale. */
  isValid(entry: Entry): boolean {
    const since = entry.checkedTo
    if (since === this.position) return true
    if (this.#covers(entry, since)) return false
    for (const tag of entry.tags) {
      const record = this.#lastSoft.get(tag)
      if (record && record.position > since) soften(entry, record.at)
    }
    for (const record of this.#patternsAfter(since)) {
      if (record.soft && record.matches?.(entry)) soften(entry, record.at)
    }
    entry.checkedTo = this.position
    return true
  }

  /** The position of the first invalidation of `tagSet` after `since`, or Infinity. */
  firstAfter(tagSet: TagSet, since: number, orSoft = false): number {
    if (since === this.position) return Infinity
    if (!this.#covers(tagSet, since) && !(orSoft && this.#softens(tagSet, since))) return Infinity
    const tags = new Set(tagSet.tags)
    for (let position = since + 1; ; position++) {
      const record = this.#records.get(position)
      if (!record) return position
      if (record.soft && !orSoft) continue
      if (record.matches?.(tagSet) || record.tags.some((tag) => tags.has(tag))) return position
    }
  }

  /** True if a record that is still held invalidated `tag` after `since`. */
  hasRecord(tag: string, since: number): boolean {
    return (this.#lastHard.get(tag)?.position ?? 0) > since
  }

  /** When the latest invalidation that may cover `tagSet` was heard of. Without one, any counts. */
  lastHeardAt(tagSet?: TagSet): number {
    if (!tagSet) return this.#latestAt
    const pattern = this.#patterns.findLast((record) => record.matches?.(tagSet))
    let latest = Math.max(this.#floorAt, pattern?.heardAt ?? -Infinity)
    for (const tag of tagSet.tags) {
      for (const last of [this.#lastHard, this.#lastSoft])
        latest = Math.max(latest, last.get(tag)?.heardAt ?? -Infinity)
    }
    return latest
  }

  #covers(tagSet: TagSet, since: number): boolean {
    return (
      since < this.#floor ||
      tagSet.tags.some((tag) => (this.#lastHard.get(tag)?.position ?? 0) > since) ||
      this.#patternsAfter(since).some((record) => !record.soft && record.matches?.(tagSet))
    )
  }

  #softens(tagSet: TagSet, since: number): boolean {
    return (
      tagSet.tags.some((tag) => (this.#lastSoft.get(tag)?.position ?? 0) > since) ||
      this.#patternsAfter(since).some((record) => record.matches?.(tagSet))
    )
  }

  #patternsAfter(since: number): LogRecord[] {
    return this.#patterns.slice(
      this.#patterns.findLastIndex((record) => record.position <= since) + 1,
    )
  }

  #append(record: LogRecord): LogRecord {
    this.#records.set(record.position, record)
    this.#weight += record.tags.length + 1
    return record
  }

  #trim(): void {
    while (this.#weight > MAX_TAGS || this.#patterns.length > MAX_PATTERNS) {
      this.#forgetThrough(this.#floor + 1)
    }
  }

  #forgetThrough(position: number): void {
    while (this.#floor < position) {
      const record = this.#records.get(++this.#floor)
      if (!record) continue
      this.#records.delete(record.position)
      this.#floorAt = Math.max(this.#floorAt, record.heardAt)
      this.#weight -= record.tags.length + 1
      if (record.matches) this.#patterns.shift()
      const last = record.soft ? this.#lastSoft : this.#lastHard
      for (const tag of record.tags) if (last.get(tag) === record) last.delete(tag)
    }
  }
}
