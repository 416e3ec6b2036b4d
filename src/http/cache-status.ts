import { type MissCause, type Reason, REQUEST_REASONS, type StaleReason } from '../entry/reasons.js'

/** Why the request was forwarded to the handler (RFC 9211 2.2). */
export type Forward = 'bypass' | 'uri-miss' | 'vary-miss' | 'stale' | 'request'

/** How the cache handled a request. Every request has exactly one disposition. */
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
      /** The handler answered 304, confirming that the stored response is still valid. */
      readonly renewed?: boolean
      readonly reason?: Reason
      readonly cause?: MissCause | undefined
    }
  | { readonly result: 'bypass'; readonly reason: Reason }

/** The cause that each kind of miss has, unless `Cache-Status` names another. */
const IMPLIED: Partial<Record<Forward, MissCause['kind']>> = {
  'uri-miss': 'cold',
  'vary-miss': 'variant',
  stale: 'expired',
  request: 'request',
}

export const HIT: Disposition = { result: 'hit' }
export const CLIENT_LEFT: Disposition = { result: 'bypass', reason: 'client-left' }

export function unstored(forward: Forward, reason: Reason, cause?: MissCause): Disposition {
  const bypassed = forward === 'bypass' || (REQUEST_REASONS as readonly string[]).includes(reason)
  return bypassed ? { result: 'bypass', reason } : { result: 'miss', forward, reason, cause }
}

/** In shadow mode the handler answers. `detail` says what a live rule would have done, if that is known. */
export const shadowStatus = (detail: string | undefined) =>
  `herdless; fwd=bypass; detail=shadow${detail ? `-${detail}` : ''}`

/** Formats this cache's `Cache-Status` entry. `ttl` is in seconds, and negative once stale. */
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
      const { forward, stored, renewed, reason, cause } = disposition
      const way = `fwd=${forward}${renewed ? '; fwd-status=304' : ''}`
      const why = cause && cause.kind !== IMPLIED[forward] ? `; cause=${cause.kind}` : ''
      return `herdless; ${way}${reason ? `; detail=${reason}` : stored ? '; stored' : ''}${why}`
    }
    case 'bypass':
      return `herdless; fwd=bypass; detail=${disposition.reason}`
  }
}

const LONGEST_INPUTS = 256

/** Names what splits an entry besides its headers, which are in `Vary`. */
export function inputsParameter(inputs: readonly string[] | undefined): string {
  if (!inputs) return ''
  // An app may take a name from the request, so only plain characters are repeated.
  const names = inputs.map((name) => name.replace(/[^\w:*#.$-]/g, '_')).join(' ')
  return `; inputs="${names.slice(0, LONGEST_INPUTS)}"`
}
