import type { Position } from '../entry/codec.js'
import type { Invalidation, Origin, TagSet } from '../entry/invalidation.js'
import type { FlightEnd } from '../flight/flight.js'
import type { Store } from '../store/store.js'
import type { Connection } from '../telemetry/health.js'
import type { Clock } from '../time/clock.js'

/**
 * Extra lifetime for the coordinator's record of a tag. The record is written before its entry, and
 * must not expire before the entry does.
 */
export const MARKER_SLACK_MS = 10_000

/** How long a lock lasts, and how often its holder extends it. */
export const LOCK_MS = 1500
export const RENEW_MS = 500

/** One record in the invalidation log that all processes share. */
export interface InvalidationRecord extends Invalidation {
  readonly from: string
  /** When the invalidation was sent, on the coordinator's wall clock. */
  readonly at: number
  /** True if the sender is waiting for acknowledgements. */
  readonly awaited: boolean
  /** The sender reads acknowledgements from the `Board`. Release 0.1.0 sends its own as usual. */
  readonly byBoard?: true | undefined
  /** Absent from release 0.1.0's records, and where several invalidations were sent as one. */
  readonly by?: Origin | undefined
  /** The sender sees to it that the CDN is purged. Otherwise those who have a `cdn` do. */
  readonly isPurged?: true | undefined
}

/** Sent when a lock is released: how the holder's run ended, and a reference to that run's span. */
export interface UnlockNotice {
  /** The holder's run is only waiting for a slot, so nothing has come of it yet. */
  readonly isPutAside?: true | undefined
  readonly ending: FlightEnd
  readonly leader?: string | undefined
}

/**
 * A message between processes. Any message may be lost: they save waiting, but correctness never
 * depends on them.
 */
export type Message =
  | { readonly kind: 'line'; readonly position: Position; readonly line: InvalidationRecord }
  | { readonly kind: 'applied'; readonly from: string; readonly position: Position }
  | ({ readonly kind: 'unlocked'; readonly name: string } & UnlockNotice)
  | { readonly kind: 'replaced'; readonly from: string; readonly key: string }
  | {
      readonly kind: 'question' | 'answer'
      readonly from: string
      readonly id: number
      readonly body: unknown
    }
  | { readonly kind: 'joined' | 'left'; readonly from: string }

export interface Renewal {
  readonly position: Position
  /**
   * All log records after the position passed to `renew`, or undefined if some have been lost. If
   * that position's epoch has ended, these are all the records of the new one.
   */
  readonly lines: readonly InvalidationRecord[] | undefined
  readonly time: number
  /** True if the epoch has changed with nothing lost, so that the log and its counter go on. */
  readonly continues?: boolean
  /** The furthest that anybody saw the previous epoch go, if that is known. */
  readonly previous?: Position | undefined
}

export interface AppendResult {
  readonly position: Position
  /** The other processes that hold a lease, each with the time left on it. */
  readonly leases: readonly (readonly [member: string, ms: number])[]
  /**
   * How many milliseconds leases from an earlier epoch may still last. Their holders are unknown,
   * so the sender has to wait this long.
   */
  readonly quiet: number
}

/** The result of checking an entry against the invalidations that the coordinator has recorded. */
export interface ValidityCheck {
  readonly valid: boolean
  /** When one of the entry's tags was soft-invalidated, if any was. */
  readonly softenedAt: number | undefined
  /** The patterns since the entry's position that may cover it. The caller has to match them. */
  readonly patterns: readonly Pick<InvalidationRecord, 'patterns' | 'soft' | 'at'>[]
}

/** What `Shortcuts.fetch` found. */
export interface Fetched {
  /** Undefined if there is no entry, or if it is known to be invalid. */
  readonly bytes: Uint8Array | undefined
  /** Undefined if the entry still has to be checked. */
  readonly validity?: ValidityCheck | undefined
  readonly isLocked?: boolean
  readonly isInvalid?: boolean
}

/** Does several steps in one round trip, where entries are on the same server as the log. */
export interface Shortcuts {
  /** False for a wrapper that has its own `get` or `set`, which must then be called. */
  serve(store: Store): boolean
  /** What to store with an entry, so that `fetch` can check it. */
  markerList(tagSet: TagSet): unknown
  /** Reads an entry and checks it. If there is no valid one, `owner` gets the lock if it is free. */
  fetch(name: string, owner: string | undefined, lockMs: number): Promise<Fetched>
  /** Tracks the tags, stores and unlocks. It does none of that unless the log is at `position`. */
  put(entry: Storable, position: Position, unlock: Unlock | undefined): Promise<boolean>
}

export interface Storable {
  readonly name: string
  readonly bytes: Uint8Array
  readonly tags: readonly string[]
  readonly ttlMs: number
}

export interface Unlock {
  readonly owner: string
  readonly notice: UnlockNotice
}

/** Where the members of a large fleet post how far they have applied the log. */
export interface Board {
  post(position: Position): Promise<void>
  /** Those who have reached `position`. It may give none while they are fewer than `wanted`. */
  read(position: Position, wanted: number): Promise<string[]>
}

export interface DuePurges {
  /** How many keys the backlog holds, claimed or not. */
  readonly size: number
  readonly due: readonly { readonly name: string; readonly key: string }[]
}

/** The keys that a CDN still has to be purged of, where they outlive the process that added them. */
export interface PurgeBacklog {
  /** Adds keys that are due in `ms`, and gives its size. Past `limit`, it keeps only `everything`. */
  add(keys: readonly string[], ms: number, limit: number, everything: string): Promise<number>
  /** Renews a claim for `ms`. If the claim's keys are purged, it removes them and claims the next. */
  claim(names: readonly string[], isDone: boolean, ms: number): Promise<DuePurges>
}

export interface Listener {
  heard(message: Message): void
  /** Called whenever a connection is established. */
  connected(): void
  failed(operation: string, error: unknown): void
}

/**
 * The part of a store through which processes coordinate. Each method is one atomic step, and must
 * be harmless if it reaches the store late or twice.
 */
export interface Coordinator {
  /**
   * The clock for leases and locks. They expire in the store's time, whatever clock the cache was
   * given.
   */
  readonly clock: Clock
  /** Whether only processes on one host can share the store, or any on the network. */
  readonly reach: 'host' | 'network'
  readonly lease: number
  /** How long a process that is cut off trusts what it holds. It is at least `lease`. */
  readonly offlineTtl: number
  /** How many tags and patterns may be queued for the store. Beyond that, they are widened. */
  readonly queueLimit: number
  readonly connection: Connection
  readonly shortcuts?: Shortcuts
  readonly board?: Board
  readonly purges?: PurgeBacklog

  join(member: string, listener: Listener): void
  /** Renews this process's lease, and returns the log records after `known`. */
  renew(known: Position | undefined): Promise<Renewal>
  leave(): Promise<void>
  /** Lists the processes that hold a lease. */
  members(): Promise<string[]>
  /** Called when replies have stopped arriving, which may mean that the connection is dead. */
  reconnect(): void
  /** Sends a message to `member`, or to all processes if it is omitted. */
  tell(message: Message, member?: string): Promise<void>

  append(line: InvalidationRecord): Promise<AppendResult>
  /**
   * Tracks invalidations of `tags` for `ttlMs`. Returns the log position, or undefined if the epoch
   * has ended.
   */
  track(tags: readonly string[], ttlMs: number): Promise<Position | undefined>
  check(tagSet: TagSet, position: Position): Promise<ValidityCheck>

  /**
   * Acquires a lock, or extends it if `owner` already holds it. Always returns the current owner.
   */
  lock(name: string, owner: string, ttlMs: number): Promise<string>
  /** Releases a lock, and tells the processes that failed to acquire it how the run ended. */
  unlock(name: string, owner: string, report: UnlockNotice): Promise<void>
}

// The coordinator is a property of the store, so a wrapper made with `{ ...store }` keeps it.
export const COORDINATOR = Symbol('herdless.coordinator')

/** Such a store also brings the `Fleet` class, so that a cache without one does not load that code. */
export const FLEET = Symbol('herdless.fleet')

export function coordinatorOf(store: Store): Coordinator | undefined {
  return (store as { [COORDINATOR]?: Coordinator })[COORDINATOR]
}
