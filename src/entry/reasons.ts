/** Why a request bypassed the cache. Its `Cache-Status` says `fwd=bypass`. */
export const REQUEST_REASONS = [
  'authorization',
  'cookie',
  'credential-header',
  'signed-in',
  'skip',
  'no-user',
  'no-key',
  'odd-url',
  'key-too-long',
  'too-many-parameters',
  'too-many-waiters',
  'too-many-runs',
  'request-body',
  'not-a-query',
  'request-no-store',
  'precondition',
  'upgrade',
  'client-left',
  'shadow',
  'unsupported-runtime',
] as const

/** Why a response was not stored. */
export const RESPONSE_REASONS = [
  'no-store',
  'private',
  'no-cache',
  'no-lifetime',
  'status',
  'set-cookie',
  'session',
  'guard',
  'unobserved',
  'do-not-store',
  'store-if',
  'dropped-query',
  'vary-all',
  'event-stream',
  'csp-nonce',
  'trailers',
  'incomplete',
  'head',
  'too-large',
  'too-small',
  'too-many-tags',
  'capture-limit',
  'invalidated',
  'stale-value',
  'private-value',
  'scope',
  'disabled',
  'replica-lag',
  'sql-write',
  'uncommitted-read',
  'old-snapshot',
  'untracked-read',
  'inner-mount',
  'rewritten',
  'other-route',
  'callback-error',
  'only-if-cached',
] as const

export type Reason =
  | (typeof REQUEST_REASONS)[number]
  | (typeof RESPONSE_REASONS)[number]
  // Only a process of release 0.1.0 reports this one.
  | 'too-many-variants'

/** Why a stale copy was served. */
export type StaleReason =
  'stale-while-revalidate' | 'stale-if-error' | 'handler-timeout' | 'max-stale' | 'too-many-runs'

/** Why a look-up found nothing that it could serve. */
export interface MissCause {
  readonly kind: 'cold' | 'expired' | 'invalidated' | 'evicted' | 'variant' | 'request'
  /** What made an invalidation: a write's method and route, or another kind of cause. */
  readonly by?: string | undefined
  /** The shape of the statement, if a query made it. */
  readonly statement?: string | undefined
  /** The tag that the invalidation and the entry had in common. */
  readonly tag?: string | undefined
}
