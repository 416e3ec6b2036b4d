import type { IncomingHttpHeaders } from 'node:http'
import { parseDate } from '../../http/date.js'
import { combined, type Fields } from '../../http/fields.js'
import { type Head, setLength } from '../../http/head.js'
import { contentRangeOf, parseRange } from '../../http/range.js'
import { applyFields, changedFields } from '../../http/stored-fields.js'
import { NO_LENGTH, PLAIN } from '../../wire/deliver.js'
import type { RequestContext } from '../match/context.js'
import type { ResponseEntry } from '../stored/response-entry.js'

// A handler's answer to validators or to a range is only a part of a response. These functions keep
// a client's conditions from the handler, and make whole responses of the parts where they can.

const VALIDATORS = ['if-none-match', 'if-modified-since'] as const

// These describe the stored bytes, which a 304 does not change (RFC 9111 3.2).
const OF_THE_BODY = ['content-encoding', 'content-range', 'content-md5', 'content-digest', 'etag']

// Frameworks take these off a response when they make it a 304.
const LOST_IN_304 = ['content-type', 'content-language', 'content-encoding', 'content-range']

/**
 * Swaps the client's validators for those of `entry`, or for none, so that the handler gives
 * something that can be stored. Returns a function that puts the client's back.
 */
export function swapValidators(headers: IncomingHttpHeaders, entry: ResponseEntry | undefined) {
  if (!entry && (headers['if-none-match'] ?? headers['if-modified-since']) === undefined)
    return undefined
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
  const { status, etag, madeEtag, lastModified, hidesTags } = entry.meta
  // Whoever hashed the body for its ETag has to make the body again, so asking would save no work.
  if (hidesTags || (!madeEtag && isBodyHash(etag))) return undefined
  const hasValidator = lastModified !== undefined || (etag !== undefined && !madeEtag)
  return status < 300 && hasValidator ? entry : undefined
}

/** Recognises the `etag` package's format, which Express and Koa use: the length and a SHA-1. */
function isBodyHash(etag: string | undefined): boolean {
  return /^(?:W\/)?"[\da-f]+-[\w+/]{27}"$/.test(etag ?? '')
}

/**
 * Turns the handler's 304 into a full head, and returns the baseline for that head.
 *
 * A handler that answers 304 early sets few headers, so the stored ones fill the gaps (RFC 9111
 * 3.2). But `res.send` and the file senders make a 304 out of a finished 200. A header that such a
 * response lacks is one that the app has dropped.
 */
export function renewHead(
  head: Head,
  { meta, body }: ResponseEntry,
  baseline: Fields,
  madeBody: boolean,
): Fields {
  const own = changedFields(head.fields(), baseline)
  const isFinished = madeBody || own['accept-ranges'] !== undefined
  const kept = ([name]: readonly [string, unknown]) => {
    const lower = name.toLowerCase()
    // An old date would make a new `Expires` look later than it is.
    if (lower === 'date' || (lower === 'etag' && meta.madeEtag)) return false
    if (OF_THE_BODY.includes(lower)) return true
    return !Object.hasOwn(own, lower) && (!isFinished || LOST_IN_304.includes(lower))
  }
  // These were removed because of the status, and not because the handler does not want them.
  const full = { ...baseline }
  for (const name of LOST_IN_304) {
    const earlier = baseline[name]
    if (!earlier) delete full[name]
    else if (head.get(name) === undefined) head.set(name, earlier)
  }
  const { set, appended } = meta.fields
  const removed = meta.fields.removed.filter((name) => kept([name, undefined]))
  applyFields(head, { set: set.filter(kept), appended: appended.filter(kept), removed })
  head.status = meta.status
  head.message = meta.message
  // A length on the 304 says nothing about the stored body.
  const hadLength = !((meta.manner ?? PLAIN) & NO_LENGTH) || 'content-length' in own
  if (meta.status !== 204 && hadLength) setLength(head, body.length)
  return full
}

/**
 * If a 206 holds the whole body, makes it a 200. Returns a function that undoes this, since the
 * client gets what the handler answered.
 */
export function liftWholeRange(head: Head): (() => void) | undefined {
  const range = contentRangeOf(head)
  if (range?.first !== 0 || range.last !== range.size - 1) return undefined
  const hasLength = head.get('content-length') !== undefined
  // Middleware has compressed it on the way, so the range is not about these bytes.
  if (!hasLength && head.get('content-encoding') !== undefined) return undefined
  const text = combined(head.get('content-range')) ?? ''
  head.status = 200
  head.message = undefined
  head.remove('content-range')
  // The length lets the cache notice a body that breaks off.
  const addsLength = !hasLength && head.get('transfer-encoding') === undefined
  if (addsLength) head.set('Content-Length', String(range.size))
  return () => {
    head.status = 206
    head.set('Content-Range', text)
    if (addsLength) head.remove('content-length')
  }
}

/** True for a 206 whose whole body is small enough to store. */
export function isPartOfStorable({ mount }: RequestContext, head: Head): boolean {
  return (contentRangeOf(head)?.size ?? Infinity) <= mount.limits.bodyBytes
}

/**
 * A client that resumes by date may hold one of our compressed copies, which the handler would
 * continue with plain bytes. So the handler is asked for the whole body. A client that accepts no
 * such encoding, or is further in than any entry is long, holds no such copy.
 */
export function hideRiskyRange({ rule, mount }: RequestContext, headers: IncomingHttpHeaders) {
  const { range, 'accept-encoding': accept } = headers
  if (range === undefined || parseDate(combined(headers['if-range'])) === undefined) return
  if (accept === undefined || !rule.encodings.choose(accept)) return
  if (parseRange(range, mount.limits.bodyBytes) === 'unsatisfiable') return
  delete headers.range
  delete headers['if-range']
}
