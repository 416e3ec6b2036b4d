import { hostname } from 'node:os'
import type { Purge } from '../cdn/cdn.js'
import {
  type Invalidation,
  isByOperator,
  type Origin,
  patternTest,
  type TagSet,
} from '../entry/invalidation.js'
import type { InvalidationSource } from '../telemetry/invalidation.js'

/** One invalidation, as an operator may want to look it up later. */
export interface PastInvalidation extends Invalidation, Origin {
  /** On the wall clock. */
  readonly at: number
  /** How many more tags and patterns it had than are kept here. */
  readonly more: number
  /** Orders the records of one history, where their times are equal. */
  readonly order: number
  /** How far the CDN's purge has got. Only the process that made the invalidation knows. */
  readonly purge?: 'queued' | 'done' | undefined
}

const MAX_RECORDS = 1000
/** Tags and patterns, in one record and in all of them. */
const [MAX_TARGETS, MAX_TARGETS_IN_ALL] = [256, 10_000]
const LONGEST_PATTERN = 1024

const weightOf = ({ tags, patterns }: Invalidation) => tags.length + 8 * patterns.length

class Ring {
  readonly records: PastInvalidation[] = []
  #weight = 0

  add(record: PastInvalidation): void {
    this.records.push(record)
    this.#weight += weightOf(record)
    while (this.records.length > MAX_RECORDS || this.#weight > MAX_TARGETS_IN_ALL)
      this.#weight -= weightOf(this.records.shift() as PastInvalidation)
  }
}

let processName: string | undefined
// A container that restarts has the same host name and process id, and must not repeat a serial.
let serial = Math.floor(Math.random() * 2 ** 40)

/** The latest invalidations that this process made or heard of. */
export class InvalidationHistory {
  // A purge by hand is what people look for, and a stream of writes must not push it out.
  readonly #rare = new Ring()
  readonly #routine = new Ring()
  readonly #purges = new WeakMap<PastInvalidation, Purge>()
  #count = 0

  /** Records an invalidation of this process, and returns what to tell the others about it. */
  made(invalidation: Invalidation, { cause, detail }: InvalidationSource, at: number): Origin {
    processName ??= `${hostname()}:${process.pid}`
    const origin = { serial: ++serial, process: processName, cause, detail }
    this.heard(invalidation, origin, at)
    return origin
  }

  /** Call this right after `made`. */
  purging({ serial }: Origin, purge: Purge): void {
    for (const { records } of [this.#rare, this.#routine]) {
      const last = records.at(-1)
      if (last?.serial === serial) this.#purges.set(last, purge)
    }
  }

  heard({ tags, patterns, soft, all }: Invalidation, origin: Origin, at: number): void {
    const { serial, process, cause, detail } = origin
    const keptTags = tags.length > MAX_TARGETS ? tags.slice(0, MAX_TARGETS) : tags
    const kept = patterns.slice(0, MAX_TARGETS).filter((one) => one.length <= LONGEST_PATTERN)
    const more = tags.length + patterns.length - keptTags.length - kept.length
    const isRare = all || isByOperator(cause) || (cause === 'code' && patterns.length > 0)
    const record = {
      order: ++this.#count,
      serial,
      process,
      cause,
      detail,
      at,
      soft,
      all,
      more,
      tags: keptTags,
      patterns: kept,
    }
    ;(isRare ? this.#rare : this.#routine).add(record)
  }

  /** The newest first. With `about`, only those that would have covered an entry with these tags. */
  read(limit: number, about?: TagSet, cause?: string): PastInvalidation[] {
    const covers = ({ all, tags, patterns }: Invalidation) =>
      !about ||
      all ||
      tags.some((tag) => about.tags.includes(tag)) ||
      patterns.some((pattern) => patternTest(pattern)(about))
    return [...this.#rare.records, ...this.#routine.records]
      .filter((one) => (cause ?? one.cause) === one.cause && covers(one))
      .sort(newestFirst)
      .slice(0, limit)
      .map((one) => {
        const purge = this.#purges.get(one)
        return purge ? { ...one, purge: purge.isDone ? 'done' : 'queued' } : one
      })
  }
}

export const newestFirst = (a: PastInvalidation, b: PastInvalidation) =>
  b.at - a.at || b.order - a.order
