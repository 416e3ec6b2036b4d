import type { IncomingHttpHeaders } from 'node:http'
import type { Fields } from '../../http/fields.js'
import { type Head, setLength } from '../../http/head.js'
import { applyFields, changedFields } from '../../http/stored-fields.js'
import type { RequestContext } from '../request/context.js'
import type { ResponseEntry } from '../stored/response-entry.js'

const VALIDATORS = ['if-none-match', 'if-modified-since'] as const

// These describe the stored bytes, which a 304 does not change (RFC 9111 3.2).
const OF_THE_BODY = ['content-encoding', 'content-range', 'content-md5', 'content-digest', 'etag']

/**
 * Swaps the client's validators for those of `entry`, or for none, so that the handler gives
 * something that can be stored. Returns a function that puts the client's back.
 */
export function swapValidators(headers: IncomingHttpHeaders, entry: ResponseEntry | undefined) {
  const clients = VALIDATORS.map((name) => headers[name])
  const put = (values: (string | undefined)[]) =>
    VALIDATORS.forEach((name, index) => {
      if (values[index] !== undefined) headers[name] = values[index]
      else if (name in headers) delete headers[name]
    })
  put([
    entry?.meta.madeEtag ? undefined : entry?.meta.etag,
    entry?.meta.askAlways ? undefined : entry?.meta.lastModified,
  ])
  return () => put(clients)
}

/** Returns the entry if it can be revalidated with a conditional request to the handler. */
export function revalidatable(
  { mount: { engine }, exchange }: RequestContext,
  entry: ResponseEntry | undefined,
): ResponseEntry | undefined {
  if (!entry || exchange.incoming.method !== 'GET') return undefined
  // `Last-Modified` has one-second resolution, so it may be unchanged after a write.
  if (
    !engine.entries.isLive(entry) ||
    entry.softened ||
    entry.readVersion.at < engine.invalidations.trustedSince()
  )
    return undefined
  const { status, etag, madeEtag, lastModified } = entry.meta
  const hasValidator = lastModified !== undefined || (etag !== undefined && !madeEtag)
  return status < 300 && hasValidator ? entry : undefined
}

/** Turns the handler's 304 into a full head, merging it over the stored one (RFC 9111 3.2). */
export function renewHead(head: Head, { meta, body }: ResponseEntry, before: Fields): void {
  const own = changedFields(head.fields(), before)
  const kept = ([name]: readonly [string, unknown]) => {
    const lower = name.toLowerCase()
    // An old date would make a new `Expires` look later than it is.
    if (lower === 'date' || (lower === 'etag' && meta.madeEtag)) return false
    return !Object.hasOwn(own, lower) || OF_THE_BODY.includes(lower)
  }
  const { set, appended, removed } = meta.fields
  applyFields(head, { set: set.filter(kept), appended: appended.filter(kept), removed })
  head.status = meta.status
  head.message = meta.message
  if (meta.status !== 204) setLength(head, body.length)
}
