import { fields, invalid } from '../options/check.js'
import { type Duration, positiveDuration } from '../options/duration.js'
import type { CacheEvent, CacheGauges, Collector, Usage } from '../telemetry/events.js'
import { History, LONGEST_WINDOW } from './history.js'
import { type Counts, countsOf, grouped, type Kind, kindOf } from './tally.js'

export interface StatsOptions {
  /** Only the recent past, up to `'1h'`. Default: all since the start or the last reset. */
  window?: Duration
}

/** What memory holds now, whatever the window. Other stores do not tell. */
export interface Held {
  readonly entries: number
  readonly bytes: number
}

export interface Stats extends Counts, Held {
  readonly name: string
  readonly uptimeMs: number
  /** The time that the counts cover, which can be a little more than the window asked for. */
  readonly windowMs: number
  readonly byRoute: Readonly<Record<string, Counts & Held>>
  readonly byTier: Readonly<Record<string, Counts & Held>>
  readonly byReason: Readonly<Record<string, Counts>>
}

const checkOptions = fields({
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

/** The statistics of one cache, or of all that have one name. */
export class Statistics implements Collector {
  #history: History
  /** A request's kind, by route, so that a hit builds none. */
  readonly #requestKinds = new Map<string | undefined, Kind[]>()

  constructor(
    private readonly name: string,
    private readonly startedAt: number,
  ) {
    this.#history = new History(startedAt)
  }

  record(event: CacheEvent): void {
    const isRequest = 'savedMs' in event
    const tally = this.#history.tally(
      isRequest ? this.#requestKind(event) : kindOf(event),
      event.at,
    )
    tally.count++
    if ('durationMs' in event && event.durationMs !== undefined) tally.latency.add(event.durationMs)
    if (!isRequest) return
    tally.savedMs += event.savedMs
    if (event.notModified) tally.notModified++
  }

  reset(now: number): void {
    this.#history = new History(now)
  }

  snapshot(caches: readonly CacheGauges[], now: number, options: StatsOptions): Stats {
    const { tallies, covered } = this.#history.read(now, checkOptions(options, 'stats()').window)
    const usage = caches.flatMap((cache) => cache.usage())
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
      name: this.name,
      uptimeMs: now - this.startedAt,
      windowMs: covered,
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

  #requestKind(event: Extract<CacheEvent, { savedMs: number }>): Kind {
    const { type, route, tier, reason } = event
    const known = this.#requestKinds.get(route) ?? []
    for (const kind of known) {
      if (kind.type === type && kind.tier === tier && kind.reason === reason) return kind
    }
    const kind = kindOf(event)
    this.#requestKinds.set(route, [...known, kind])
    return kind
  }
}
