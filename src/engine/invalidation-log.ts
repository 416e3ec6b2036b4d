import { randomBytes } from 'node:crypto'
import { type Entry, soften } from '../entry/entry.js'
import { type Invalidation, patternTest, type TagSet } from '../entry/invalidation.js'

interface LogRecord {
  readonly position: number
  readonly at: number
  readonly tags: readonly string[]
  readonly soft: boolean
  readonly matches?: (subject: TagSet) => boolean
}

const MAX_TAGS = 32_768
const MAX_PATTERNS = 1024

/**
 * The invalidations that this process has heard of, in order. Recording one touches no entry, so
 * it costs the same however many it covers; an entry is checked when it is next read.
 */
export class InvalidationLog {
  /** Tells this ledger's positions from those that an earlier process left in a store. */
  readonly epoch = randomBytes(8).toString('hex')
  position = 0
  /** Lines up to here are forgotten. Whatever was last checked before it must count as invalid. */
  #floor = 0
  readonly #lines = new Map<number, LogRecord>()
  #weight = 0
  #patterns: LogRecord[] = []
  readonly #lastHard = new Map<string, LogRecord>()
  readonly #lastSoft = new Map<string, LogRecord>()

  record({ tags, patterns, soft, all }: Invalidation, at: number): void {
    if (all) return this.#forgetThrough(++this.position)
    if (tags.length > 0) {
      const line = this.#append({ position: ++this.position, at, tags, soft })
      for (const tag of tags) (soft ? this.#lastSoft : this.#lastHard).set(tag, line)
    }
    for (const pattern of patterns) {
      const matches = patternTest(pattern)
      this.#patterns.push(this.#append({ position: ++this.position, at, tags: [], soft, matches }))
    }
    this.#trim()
  }

  /** Moves the position on with nothing recorded. */
  advance(): number {
    this.#append({ position: ++this.position, at: 0, tags: [], soft: false })
    this.#trim()
    return this.position
  }

  /** False if the entry was invalidated. A soft invalidation turns it stale instead. */
  admits(entry: Entry): boolean {
    const since = entry.checkedTo
    if (since === this.position) return true
    if (this.#covers(entry, since)) return false
    for (const tag of entry.tags) {
      const line = this.#lastSoft.get(tag)
      if (line && line.position > since) soften(entry, line.at)
    }
    for (const line of this.#patternsAfter(since)) {
      if (line.soft && line.matches?.(entry)) soften(entry, line.at)
    }
    entry.checkedTo = this.position
    return true
  }

  /** The position of the first hard invalidation of `subject` after `since`, or Infinity. */
  firstAfter(subject: TagSet, since: number): number {
    if (since === this.position || !this.#covers(subject, since)) return Infinity
    const tags = new Set(subject.tags)
    for (let position = since + 1; ; position++) {
      const line = this.#lines.get(position)
      if (!line) return position
      if (line.soft) continue
      if (line.matches?.(subject) || line.tags.some((tag) => tags.has(tag))) return position
    }
  }

  #covers(subject: TagSet, since: number): boolean {
    return (
      since < this.#floor ||
      subject.tags.some((tag) => (this.#lastHard.get(tag)?.position ?? 0) > since) ||
      this.#patternsAfter(since).some((line) => !line.soft && line.matches?.(subject))
    )
  }

  #patternsAfter(since: number): LogRecord[] {
    return this.#patterns.slice(this.#patterns.findLastIndex((line) => line.position <= since) + 1)
  }

  #append(line: LogRecord): LogRecord {
    this.#lines.set(line.position, line)
    this.#weight += line.tags.length + 1
    return line
  }

  #trim(): void {
    while (this.#weight > MAX_TAGS || this.#patterns.length > MAX_PATTERNS) {
      this.#forgetThrough(this.#floor + 1)
    }
  }

  #forgetThrough(position: number): void {
    while (this.#floor < position) {
      const line = this.#lines.get(++this.#floor)
      if (!line) continue
      this.#lines.delete(line.position)
      this.#weight -= line.tags.length + 1
      if (line.matches) this.#patterns.shift()
      const last = line.soft ? this.#lastSoft : this.#lastHard
      for (const tag of line.tags) if (last.get(tag) === line) last.delete(tag)
    }
  }
}
