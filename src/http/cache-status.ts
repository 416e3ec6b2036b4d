/** Why a request went round the cache. Its `Cache-Status` says `fwd=bypass`. */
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
  'request-body',
  'request-no-store',
  'precondition',
  'upgrade',
  'client-left',
] as const

/** Why a response was not stored. */
export const RESPONSE_REASONS = [
  'no-store',
  'private',
  'no-cache',
  'no-lifetime',
  'status',
  'set-cookie',
  'vary-all',
  'event-stream',
  'csp-nonce',
  'trailers',
  'incomplete',
  'head',
  'too-large',
  'too-small',
  'too-many-tags',
  'too-many-variants',
  'capture-limit',
  'invalidated',
  'inner-mount',
  'callback-error',
  'only-if-cached',
] as const

export type Reason = (typeof REQUEST_REASONS)[number] | (typeof RESPONSE_REASONS)[number]

/** Why a stale copy was served. */
export type StaleReason =
  'stale-while-revalidate' | 'stale-if-error' | 'handler-timeout' | 'max-stale'

/** Why the handler was asked (RFC 9211 2.2). */
export type Forward = 'bypass' | 'uri-miss' | 'vary-miss' | 'stale' | 'request'

/** What became of a request. Each has exactly one. */
export type Disposition =
  | { readonly result: 'hit'; readonly reason?: undefined }
  | {
      readonly result: 'stale'
      readonly reason: StaleReason
      /** Set if this request waited on the handler first. */
      readonly forward?: Forward
      readonly status?: number
    }
  | { readonly result: 'collapsed'; readonly forward: Forward; readonly reason?: undefined }
  | {
      readonly result: 'miss'
      readonly forward: Forward
      readonly stored?: boolean
      /** The handler said that the stored copy is still right. */
      readonly renewed?: boolean
      readonly reason?: Reason
    }
  | { readonly result: 'bypass'; readonly reason: Reason }

export const HIT: Disposition = { result: 'hit' }
export const CLIENT_LEFT: Disposition = { result: 'bypass', reason: 'client-left' }

export function unstored(forward: Forward, reason: Reason): Disposition {
  const bypassed = forward === 'bypass' || (REQUEST_REASONS as readonly string[]).includes(reason)
  return bypassed ? { result: 'bypass', reason } : { result: 'miss', forward, reason }
}

/** This cache's member of `Cache-Status`. `ttl` is in seconds, and negative once stale. */
export function cacheStatus(disposition: Disposition, ttl = 0): string {
  switch (disposition.result) {
    case 'hit':
      return `herdless; hit; ttl=${ttl}`
    case 'stale': {
      const { forward, status, reason } = disposition
      const way = forward ? `fwd=${forward}${status ? `; fwd-status=${status}` : ''}` : 'hit'
      return `herdless; ${way}; ttl=${ttl}; detail=${reason}`
    }
    case 'collapsed':
      return `herdless; fwd=${disposition.forward}; collapsed`
    case 'miss': {
      const { forward, stored, renewed, reason } = disposition
      const way = `fwd=${forward}${renewed ? '; fwd-status=304' : ''}`
      return `herdless; ${way}${reason ? `; detail=${reason}` : stored ? '; stored' : ''}`
    }
    case 'bypass':
      return `herdless; fwd=bypass; detail=${disposition.reason}`
  }
}
