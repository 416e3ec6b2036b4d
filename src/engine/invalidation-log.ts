import { randomBytes } from 'node:crypto'
import { type Entry, soften } from '../entry/entry.js'
import {
  globsOf,
  type Invalidation,
  PatternIndex,
  type TagSet,
  TAGS_IN_A_PIECE,
} from '../entry/invalidation.js'
import type { MissCause } from '../entry/reasons.js'
import { ForgottenInvalidations } from './forgotten-invalidations.js'

type Culprit = Pick<MissCause, 'by' | 'statement'>

/** Some tags, or one pattern. */
interface LogRecord {
  readonly position: number
  readonly at: number
  /** When this process heard of it. Unlike `at`, this does not depend on another host's clock. */
  readonly heardAt: number
  readonly soft: boolean
  readonly tags: readonly string[]
  readonly pattern: string | undefined
  /** What made it, if that is known. */
  readonly by: Culprit | undefined
}

const MAX_TAGS = 32_768
const MAX_PATTERNS = 4096
const NONE: readonly never[] = []

/** A look-up in the summary takes about as long as this many other steps. */
const SUMMARY_STEPS = 4

/** The share of the log's capacity that an invalidation takes. */
export const shareOfLog = ({ tags, patterns, all }: Invalidation) =>
  all ? 1 : (tags.length + patterns.length + 1) / MAX_TAGS + patterns.length / MAX_PATTERNS

/**
 * The ordered log of invalidations that this process knows about. Recording one touches no entry,
 * so it costs the same however many entries it covers. Each entry is checked when it is next read.
 */
export class InvalidationLog {
  /** Distinguishes this log's positions from those that an earlier process left in a store. */
  readonly epoch = randomBytes(8).toString('hex')
  position = 0
  /** The latest invalidation of everything. */
  #lastOfAll = { position: 0, heardAt: -Infinity }
  /** The records up to this position have been discarded. Only `#forgotten` knows of them. */
  #floor = 0
  /** When the latest discarded record was heard of. */
  #floorAt = -Infinity
  #forgotten: ForgottenInvalidations | undefined
  #latestAt = -Infinity
  readonly #records = new Map<number, LogRecord>()
  #weight = 0
  readonly #patterns = new PatternIndex<LogRecord>()
  #lastPatternPosition = 0
  readonly #lastHard = new Map<string, LogRecord>()
  readonly #lastSoft = new Map<string, LogRecord>()
  #steps = 0

  /** How many tags and globs the log has examined, for callers that limit their work. */
  get steps(): number {
    return this.#steps + this.#patterns.steps
  }

  record(
    { tags, patterns, soft, all }: Invalidation,
    at: number,
    heardAt = at,
    by?: Culprit,
  ): void {
    this.#latestAt = heardAt
    if (all) return this.#recordAll(heardAt)
    // A long list becomes several records, so that the log can discard a part of it.
    for (let from = 0; from < tags.length; from += TAGS_IN_A_PIECE) {
      const piece = tags.length > TAGS_IN_A_PIECE ? tags.slice(from, from + TAGS_IN_A_PIECE) : tags
      this.#append(at, heardAt, soft, piece, undefined, by)
    }
    for (const pattern of patterns) this.#append(at, heardAt, soft, NONE, pattern, by)
  }

  /** Advances the position without invalidating anything. */
  advance(): number {
    this.#append(0, -Infinity, false, NONE, undefined)
    return this.position
  }

  /** Returns false if the entry was invalidated. A soft invalidation only marks the entry stale. */
  isValid(entry: Entry): boolean {
    const since = entry.checkedTo
    if (since === this.position) return true
    if (this.#mayHaveForgotten(entry, since)) return false
    const records = this.#recordsFor(entry, since)
    for (const { soft } of records) if (!soft) return false
    for (const { at } of records) soften(entry, at)
    entry.checkedTo = this.position
    return true
  }

  /**
   * The position of the first invalidation of `tagSet` after `since`, or Infinity. If the log no
   * longer reaches back to `since`, the position may be too early, but it is never too late.
   */
  firstAfter(tagSet: TagSet, since: number, orSoft = false): number {
    if (since === this.position) return Infinity
    if (this.#mayHaveForgotten(tagSet, since)) return since + 1
    let first = Infinity
    for (const { position, soft } of this.#recordsFor(tagSet, since))
      if (orSoft || !soft) first = Math.min(first, position)
    if (first === Infinity) return first
    // Only the last record of each tag is indexed, and an earlier one may name the tag too.
    const tags = new Set(tagSet.tags)
    for (let position = since + 1; position < first; position++) {
      const record = this.#records.get(position)
      if (!record) return position
      if ((orSoft || !record.soft) && record.tags.some((tag) => tags.has(tag))) return position
    }
    return first
  }

  /** What invalidated `tagSet` after `since`, as far as the log still tells. */
  culpritOf(tagSet: TagSet, since: number): Omit<MissCause, 'kind'> {
    let first: LogRecord | undefined
    for (const record of this.#recordsFor(tagSet, since))
      if (!first || record.position < first.position) first = record
    const last = first?.soft ? this.#lastSoft : this.#lastHard
    return { ...first?.by, tag: first && tagSet.tags.find((tag) => last.get(tag) === first) }
  }

  /** True if a record named `tag` after `since`, or if a discarded one may have. */
  hasRecord(tag: string, since: number): boolean {
    if ((this.#lastHard.get(tag)?.position ?? 0) > since) return true
    return (this.#forgotten?.latest({ tags: [tag], names: NONE }, 'position') ?? 0) > since
  }

  /** When the latest invalidation that may cover `tagSet` was heard of. Without one, any counts. */
  lastHeardAt(tagSet?: TagSet): number {
    if (!tagSet) return this.#latestAt
    const forgotten = this.#forgotten?.latest(tagSet, 'heardAt') ?? -Infinity
    let latest = Math.max(this.#lastOfAll.heardAt, forgotten)
    for (const { heardAt } of this.#recordsFor(tagSet, 0)) latest = Math.max(latest, heardAt)
    return latest
  }

  /** True if a discarded record may have invalidated `tagSet`. A soft one then counts as hard. */
  #mayHaveForgotten(tagSet: TagSet, since: number): boolean {
    if (since < this.#lastOfAll.position) return true
    const forgotten = this.#forgotten
    if (since >= this.#floor || !forgotten) return false
    const texts = tagSet.tags.length + tagSet.names.length
    this.#steps += SUMMARY_STEPS * texts * forgotten.lookUpsPerText
    return forgotten.latest(tagSet, 'position') > since
  }

  /** The records after `since`: each tag's last hard and last soft one, and matching patterns. */
  #recordsFor(tagSet: TagSet, since: number): LogRecord[] {
    const records =
      this.#lastPatternPosition > since
        ? this.#patterns.matching(tagSet, ({ position }) => position <= since)
        : []
    this.#steps += tagSet.tags.length
    for (const tag of tagSet.tags) {
      const hard = this.#lastHard.get(tag)
      if (hard && hard.position > since) records.push(hard)
      const soft = this.#lastSoft.get(tag)
      if (soft && soft.position > since) records.push(soft)
    }
    return records
  }

  #recordAll(heardAt: number): void {
    this.#floor = ++this.position
    const latestAt = Math.max(heardAt, this.#lastOfAll.heardAt)
    this.#lastOfAll = { position: this.position, heardAt: latestAt }
    this.#forgotten = undefined
    this.#weight = 0
    for (const held of [this.#records, this.#patterns, this.#lastHard, this.#lastSoft]) held.clear()
  }

  #append(
    at: number,
    heardAt: number,
    soft: boolean,
    tags: readonly string[],
    pattern: string | undefined,
    by?: Culprit,
  ): void {
    const record = { position: ++this.position, at, heardAt, soft, tags, pattern, by }
    this.#records.set(record.position, record)
    this.#weight += tags.length + 1
    for (const tag of tags) (soft ? this.#lastSoft : this.#lastHard).set(tag, record)
    if (pattern !== undefined) {
      this.#patterns.add(pattern, record)
      this.#lastPatternPosition = record.position
    }
    while (this.#weight > MAX_TAGS || this.#patterns.size > MAX_PATTERNS) this.#discardOldest()
  }

  #discardOldest(): void {
    const record = this.#records.get(++this.#floor) as LogRecord
    const { position, tags, pattern } = record
    this.#records.delete(position)
    this.#weight -= tags.length + 1
    this.#floorAt = Math.max(this.#floorAt, record.heardAt)
    const mark = { position, heardAt: this.#floorAt }
    const last = record.soft ? this.#lastSoft : this.#lastHard
    for (const tag of tags) {
      // A later record of the same tag covers everything that this one did.
      if (last.get(tag) !== record) continue
      last.delete(tag)
      ;(this.#forgotten ??= new ForgottenInvalidations()).addTag(tag, mark)
    }
    if (pattern === undefined) return
    this.#patterns.removeOldest(pattern)
    const { field, globs } = globsOf(pattern)
    for (const one of globs)
      (this.#forgotten ??= new ForgottenInvalidations()).addGlob(one, field, mark)
  }
}
