import { fields, invalid } from '../../options/check.js'
import { type Duration, positiveDuration } from '../../options/duration.js'
import type { CacheEvent, CacheGauges, Collector, Usage } from '../events.js'
import { History, LONGEST_WINDOW } from './history.js'
import { type Counts, countsOf, detailOf, grouped, type Kind, kindOf, type Tally } from './tally.js'

export interface StatsOptions {
  /**
   * Counts only this much of the recent past, at most `'1h'`. Default: everything since the cache
   * was created or its statistics were reset.
   */
  window?: Duration
}

/** What is in memory now, regardless of the window. Other stores do not report their usage. */
export interface Held {
  readonly entries: number
  readonly bytes: number
}

export interface Stats extends Counts, Held {
  readonly name: string
  readonly uptimeMs: number
  /** The time that the counts cover, which can be slightly longer than the requested window. */
  readonly windowMs: number
  readonly byRoute: Readonly<Record<string, Counts & Held>>
  readonly byTier: Readonly<Record<string, Counts & Held>>
  readonly byReason: Readonly<Record<string, Counts>>
}

export const checkStatsOptions = fields({
  window(value: unknown, name: string) {
    const ms = positiveDuration(value, name)
    if (ms > LONGEST_WINDOW) throw invalid(name, value, "Use '1h' or less, or leave it out.")
    return ms
  },
})

const heldIn = (usage: readonly Usage[]): Held => ({
  entries: usage.reduce((sum, { entries }) => sum + entries, 0),
  bytes: usage.reduce((sum, { bytes }) => sum + bytes, 0),
})

function frozen<T extends object>(value: T): T {
  for (const inner of Object.values(value)) if (typeof inner === 'object') frozen(inner as object)
  return Object.freeze(value)
}

export function statsOf(
  head: Pick<Stats, 'name' | 'uptimeMs' | 'windowMs'>,
  tallies: readonly Tally[],
  usage: readonly Usage[],
): Stats {
  const by = (field: 'route' | 'tier') => {
    const counted = grouped(
      tallies,
      ({ kind }) => kind[field],
      (group) => group,
    )
    const held = grouped(
      usage,
      (one) => one[field],
      (group) => group,
    )
    const names = new Set([...Object.keys(counted), ...Object.keys(held)])
    const row = (name: string) => ({
      ...countsOf(counted[name] ?? [], field === 'tier'),
      ...heldIn(held[name] ?? []),
    })
    return Object.fromEntries(Array.from(names, (name) => [name, row(name)]))
  }
  return frozen({
    ...head,
    ...countsOf(tallies),
    ...heldIn(usage),
    byRoute: by('route'),
    byTier: by('tier'),
    byReason: grouped(
      tallies,
      ({ kind }) => kind.reason,
      (group) => countsOf(group),
    ),
  })
}

/** The fields of all event types, so that they can be read without narrowing the type first. */
interface AnyFields {
  readonly type: string
  readonly route?: string | undefined
  readonly tier?: string | undefined
  readonly reason?: string | undefined
  readonly operation?: string
  readonly mode?: string
  readonly errorType?: string | undefined
  readonly succeeded?: boolean
  readonly durationMs?: number | undefined
  readonly savedMs?: number
  readonly wouldSaveMs?: number
  readonly notModified?: boolean
}

const MOST_QUEUED = 256

/** The statistics of one cache, or of all caches that share a name. */
export class Statistics implements Collector {
  #history: History
  /** The events that have not been counted yet. Every reader counts them first. */
  #queued: CacheEvent[] = []
  /** Known kinds by route, so that recording an event does not have to allocate one. */
  readonly #kinds = new Map<string | undefined, Kind[]>()

  constructor(
    private readonly name: string,
    readonly startedAt: number,
  ) {
    this.#history = new History(startedAt)
  }

  get history(): History {
    this.#countQueued()
    return this.#history
  }

  /**
   * Events are counted many at a time. Between two requests, the code and the tallies for that drop
   * out of the processor's caches, and fetching them costs more than the counting does.
   */
  record(event: CacheEvent): void {
    if (this.#queued.push(event) >= MOST_QUEUED) this.#countQueued()
  }

  #countQueued(): void {
    const events = this.#queued
    if (events.length === 0) return
    this.#queued = []
    for (const event of events) this.#count(event)
  }

  #count(event: CacheEvent): void {
    const fields: AnyFields = event
    const tally = this.#history.tally(this.#kindOf(event, event), event.at)
    tally.count++
    if (fields.durationMs !== undefined) tally.latency.add(fields.durationMs)
    if (fields.savedMs !== undefined) tally.savedMs += fields.savedMs
    else if (fields.wouldSaveMs !== undefined) tally.savedMs += fields.wouldSaveMs
    if (fields.notModified) tally.notModified++
  }

  /**
   * Returns the current tally for this event. A caller may increment it directly to count more
   * events like it without creating them.
   */
  tallyFor(event: CacheEvent): Tally {
    return this.history.tally(this.#kindOf(event, event), event.at)
  }

  reset(now: number): void {
    this.#queued = []
    this.#history = new History(now)
  }

  snapshot(caches: readonly CacheGauges[], now: number, options: StatsOptions): Stats {
    const { tallies, covered } = this.history.read(
      now,
      checkStatsOptions(options, 'stats()').window,
    )
    const usage = caches.flatMap((cache) => cache.usage())
    return statsOf(
      { name: this.name, uptimeMs: now - this.startedAt, windowMs: covered },
      tallies,
      usage,
    )
  }

  #kindOf(
    event: CacheEvent,
    { type, route, tier, reason, operation, errorType, succeeded }: AnyFields,
  ): Kind {
    const known = this.#kinds.get(route) ?? []
    for (const kind of known) {
      if (kind.type !== type || kind.tier !== tier || kind.reason !== reason) continue
      if (kind.detail !== undefined && kind.detail !== detailOf(event)) continue
      if (kind.mode !== undefined && kind.mode !== (event as AnyFields).mode) continue
      const isSameCall =
        operation === undefined || operation === (kind.error?.[0] ?? kind.operation)
      if (isSameCall && kind.error?.[1] === errorType && kind.failed === (succeeded === false))
        return kind
    }
    const kind = kindOf(event)
    if (!known.some(({ id }) => id === kind.id)) this.#kinds.set(route, [...known, kind])
    return kind
  }
}
