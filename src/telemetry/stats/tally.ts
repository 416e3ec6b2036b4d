import {
  type CacheEvent,
  CHECK_OUTCOMES,
  type CheckMode,
  type CheckOutcome,
  type EventType,
  MISMATCH_KINDS,
  type MismatchKind,
} from '../events.js'
import { errorOf, operationOf } from '../metrics.js'
import { Histogram, type Latency } from './histogram.js'

/** Cache counters. Each request is counted in exactly one of the first five fields. */
export interface Counts {
  readonly hits: number
  readonly staleHits: number
  readonly misses: number
  /** Requests that were answered with the result of a concurrent request's handler run. */
  readonly collapsed: number
  readonly bypassed: number
  readonly requests: number
  /**
   * Hits, stale hits and collapsed requests, as a fraction of the requests that were not bypassed.
   */
  readonly hitRate: number
  /** The same requests, as a fraction of all reads, including those that were bypassed. */
  readonly overallHitRate: number
  readonly notModified: number
  readonly sets: number
  readonly deletes: number
  readonly evictions: number
  readonly invalidations: number
  readonly refreshes: { readonly succeeded: number; readonly failed: number }
  readonly waitTimeouts: number
  readonly sizeRejections: number
  /** Error counts by operation, then by error type. */
  readonly errors: Readonly<Record<string, Readonly<Record<string, number>>>>
  readonly handlerTimeSavedMs: number
  /** What live rules would have made of the requests in shadow mode, which count as bypassed. */
  readonly shadow: {
    readonly requests: number
    /** With stale hits and collapsed requests. */
    readonly hits: number
    readonly misses: number
    readonly bypassed: number
    readonly hitRate: number
    /** `hits` as a fraction of `requests`, which includes those that would have been bypassed. */
    readonly overallHitRate: number
    readonly handlerTimeSavedMs: number
  }
  /** Comparisons of a cached answer with a real one, by shadow mode and by `verify`. */
  readonly checks: Readonly<Record<CheckOutcome, number>>
  readonly mismatches: Readonly<Record<MismatchKind, number>>
  /** Latency by operation. */
  readonly latency: Readonly<Record<string, Latency>>
}

/** The running totals for one kind of event. */
export class Tally {
  count = 0
  notModified = 0
  savedMs = 0
  readonly latency = new Histogram()

  constructor(readonly kind: Kind) {}

  merge(other: Tally): void {
    this.count += other.count
    this.notModified += other.notModified
    this.savedMs += other.savedMs
    this.latency.merge(other.latency)
  }
}

/** The dimensions by which statistics group events. */
export interface Kind {
  readonly id: string
  readonly type: EventType
  readonly route: string | undefined
  readonly tier: string | undefined
  readonly reason: string | undefined
  readonly operation: string
  readonly error: readonly [operation: string, type: string] | undefined
  readonly failed: boolean
  /** Set for the events of shadow mode and `verify`, and for no others. */
  readonly detail?: string | undefined
  /** Set for comparisons, except by a process of release 0.2.0. */
  readonly mode?: CheckMode | undefined
}

export function detailOf(event: CacheEvent): string | undefined {
  if (event.type === 'cache.shadow') return event.result
  if (event.type === 'cache.check') return event.outcome
  return event.type === 'cache.mismatch' ? event.kind : undefined
}

export function kindOf(event: CacheEvent): Kind {
  const parts = {
    type: event.type,
    route: 'route' in event ? event.route : undefined,
    tier: 'tier' in event ? event.tier : undefined,
    reason: 'reason' in event ? event.reason : undefined,
    operation: operationOf(event),
    error: errorOf(event),
    failed: event.type === 'cache.refresh' && !event.succeeded,
    detail: detailOf(event),
    mode: 'mode' in event ? event.mode : undefined,
  }
  return { id: JSON.stringify(parts), ...parts }
}

const SIZE_REASONS: unknown[] = ['too-large', 'too-small', 'capture-limit']

export function countsOf(tallies: readonly Tally[], ofTier = false): Counts {
  const sum = (
    test: (kind: Kind) => boolean,
    field: 'count' | 'notModified' | 'savedMs' = 'count',
  ) => tallies.reduce((total, tally) => (test(tally.kind) ? total + tally[field] : total), 0)
  const of = (type: EventType) => sum((kind) => kind.type === type)
  // An entry counts once overall, however many tiers it is written to, so a tier's row counts store
  // calls instead.
  const writes = (operation: 'set' | 'delete') =>
    ofTier
      ? sum((kind) => kind.type === 'store.call' && kind.operation === operation)
      : of(`cache.${operation}`)

  const [hits, staleHits, collapsed] = [of('cache.hit'), of('cache.stale'), of('cache.collapsed')]
  const [misses, bypassed] = [of('cache.miss'), of('cache.bypass')]
  const served = hits + staleHits + collapsed
  const failed = sum((kind) => kind.failed)
  const by = <Detail extends string>(type: EventType, details: readonly Detail[]) =>
    Object.fromEntries(
      details.map((one) => [one, sum((kind) => kind.type === type && kind.detail === one)]),
    ) as Record<Detail, number>
  const would = by('cache.shadow', ['miss', 'bypass'])
  const wouldHit = of('cache.shadow') - would.miss - would.bypass
  return {
    hits,
    staleHits,
    misses,
    collapsed,
    bypassed,
    requests: served + misses + bypassed,
    hitRate: served === 0 ? 0 : served / (served + misses),
    overallHitRate: served === 0 ? 0 : served / (served + misses + bypassed),
    notModified: sum(() => true, 'notModified'),
    sets: writes('set'),
    deletes: writes('delete'),
    evictions: of('cache.evict'),
    invalidations: of('cache.invalidate'),
    refreshes: { succeeded: of('cache.refresh') - failed, failed },
    waitTimeouts: of('cache.timeout'),
    sizeRejections: sum((kind) => SIZE_REASONS.includes(kind.reason)),
    errors: errorsOf(tallies),
    handlerTimeSavedMs: sum((kind) => kind.type !== 'cache.shadow', 'savedMs'),
    shadow: {
      requests: of('cache.shadow'),
      hits: wouldHit,
      misses: would.miss,
      bypassed: would.bypass,
      hitRate: wouldHit === 0 ? 0 : wouldHit / (wouldHit + would.miss),
      overallHitRate: wouldHit === 0 ? 0 : wouldHit / of('cache.shadow'),
      handlerTimeSavedMs: sum((kind) => kind.type === 'cache.shadow', 'savedMs'),
    },
    checks: by('cache.check', CHECK_OUTCOMES),
    mismatches: by('cache.mismatch', MISMATCH_KINDS),
    latency: latencyOf(tallies),
  }
}

/** Groups items by name, skipping those without one, and maps each group with `make`. */
export function grouped<Item, Made>(
  items: readonly Item[],
  nameOf: (item: Item) => string | undefined,
  make: (group: Item[], name: string) => Made,
): Record<string, Made> {
  const groups = new Map<string, Item[]>()
  for (const item of items) {
    const name = nameOf(item)
    if (name !== undefined && !groups.get(name)?.push(item)) groups.set(name, [item])
  }
  return Object.fromEntries(Array.from(groups, ([name, group]) => [name, make(group, name)]))
}

function errorsOf(tallies: readonly Tally[]): Counts['errors'] {
  const total = (group: Tally[]) => group.reduce((sum, { count }) => sum + count, 0)
  const byType = (group: Tally[]) => grouped(group, ({ kind }) => kind.error?.[1], total)
  return grouped(tallies, ({ kind }) => kind.error?.[0], byType)
}

function latencyOf(tallies: readonly Tally[]): Counts['latency'] {
  return grouped(
    tallies,
    ({ kind, latency }) => (latency.isEmpty ? undefined : kind.operation),
    (group) => {
      const all = new Histogram()
      for (const { latency } of group) all.merge(latency)
      return all.summary()
    },
  )
}
