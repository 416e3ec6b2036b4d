export type BreakerState = 'closed' | 'open' | 'half-open'

export type Connection = 'connecting' | 'ready' | 'not-listening' | 'disconnected' | 'closed'

export interface TierHealth {
  readonly name: string
  readonly breaker: BreakerState
  /** A moving average over recent calls. Undefined before the first, and for memory. */
  readonly latencyMs: number | undefined
  /** Undefined for a store that does not tell. */
  readonly connection: Connection | undefined
  /** Tags and patterns that this process has yet to tell the store of. */
  readonly queuedInvalidations: number
}

export interface CdnHealth {
  /** About how many keys have yet to be purged, or purged again. On Redis, it counts the fleet's. */
  readonly queued: number
  /** True from a failed purge until one succeeds. */
  readonly isFailing: boolean
}

export interface Health {
  /** `degraded`: some tier is in trouble. `down`: none can be used. Requests are answered anyway. */
  readonly status: 'starting' | 'ok' | 'degraded' | 'down' | 'closed'
  readonly tiers: readonly TierHealth[]
  /** With tracked SQL, the commits whose invalidation is still unconfirmed after `confirmTimeout`. */
  readonly lateWrites?: number
  /** Present if the cache has a `cdn`. */
  readonly cdn?: CdnHealth
}
