import type { Clock } from '../time/clock.js'
import type { FlightEnd } from '../flight/flight.js'
import type { Invalidation } from '../entry/invalidation.js'
import type { Position } from '../entry/codec.js'
import type { Store } from '../store/store.js'

/** A marker is set before its entry, and must not expire before it. */
export const MARKER_SLACK_MS = 10_000

/** One line of the fleet's log. */
export interface InvalidationRecord extends Invalidation {
  readonly from: string
  /** On the coordinator's wall clock. */
  readonly at: number
  /** Its sender waits to hear that it was applied. */
  readonly awaited: boolean
}

/** How a lock's holder ended, and the span of its run. */
export interface UnlockNotice {
  readonly ending: FlightEnd
  readonly leader?: string | undefined
}

/** What one process tells others. Any of these may be lost: it only saves them a wait. */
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
  /** All the lines after the position that was known, or undefined if some are lost. */
  readonly lines: readonly InvalidationRecord[] | undefined
  readonly time: number
}

export interface AppendResult {
  readonly position: Position
  /** The other processes that hold a lease, and how long each has left. */
  readonly leases: readonly (readonly [member: string, ms: number])[]
  /** How long leases of an earlier epoch, whose holders are unknown, may still last. */
  readonly quiet: number
}

/** What is on record against an entry. */
export interface ValidityCheck {
  readonly valid: boolean
  /** When a soft invalidation of one of its tags came. */
  readonly softenedAt: number | undefined
  /** The patterns invalidated since its position. The caller matches them. */
  readonly patterns: readonly InvalidationRecord[]
}

export type Connection = 'connecting' | 'ready' | 'not-listening' | 'disconnected' | 'closed'

export interface Listener {
  heard(message: Message): void
  /** A connection has come up. */
  connected(): void
  failed(operation: string, error: unknown): void
}

/**
 * The part of a store that processes coordinate through. Each method is one atomic step, and must
 * be harmless if it arrives late or twice.
 */
export interface Coordinator {
  /** Leases and locks run out in the store's time, whatever clock the cache was given. */
  readonly clock: Clock
  /** Which processes can share it. */
  readonly reach: 'host' | 'network'
  readonly lease: number
  /** How many tags and patterns may wait for the store before they widen to everything. */
  readonly queueLimit: number
  readonly connection: Connection

  join(member: string, listener: Listener): void
  /** Renews this process's lease, and reads the log after `known`. */
  renew(known: Position | undefined): Promise<Renewal>
  leave(): Promise<void>
  /** The processes that hold a lease. */
  members(): Promise<string[]>
  /** Replies have stopped coming, so the connection may be dead. */
  reconnect(): void
  /** To one member, or to all. */
  tell(message: Message, member?: string): Promise<void>

  append(line: InvalidationRecord): Promise<AppendResult>
  /** Starts to track tags for `ttlMs`. Undefined if the epoch has ended. */
  track(tags: readonly string[], ttlMs: number): Promise<Position | undefined>
  check(tags: readonly string[], position: Position): Promise<ValidityCheck>

  /** Takes a lock, or extends it if `owner` has it already. Gives its owner either way. */
  lock(name: string, owner: string, ttlMs: number): Promise<string>
  /** Tells those who asked for it in vain how the run ended. */
  unlock(name: string, owner: string, report: UnlockNotice): Promise<void>
}

// A property, so that a store that wraps another by spreading it still coordinates.
export const COORDINATOR = Symbol('herdless.coordinator')

export function coordinatorOf(store: Store): Coordinator | undefined {
  return (store as { [COORDINATOR]?: Coordinator })[COORDINATOR]
}
