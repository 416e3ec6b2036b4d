import type { IncomingHttpHeaders } from 'node:http'
import { parseDate } from '../../http/date.js'
import { combined } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { contentRangeOf, parseRange } from '../../http/range.js'
import type { RequestContext } from '../match/context.js'

/** If a 206 holds the whole body, makes it a 200 and returns the `Content-Range` that it had. */
export function liftWholeRange(head: Head): string | undefined {
  const range = contentRangeOf(head)
  if (range?.first !== 0 || range.last !== range.size - 1) return undefined
  const text = combined(head.get('content-range'))
  head.status = 200
  head.message = undefined
  head.remove('content-range')
  // The length lets the cache notice a body that breaks off.
  if ((head.get('content-length') ?? head.get('transfer-encoding')) === undefined)
    head.set('Content-Length', String(range.size))
  return text
}

/** Undoes `liftWholeRange`, since the client gets what the handler answered. */
export function restoreWholeRange(head: Head, contentRange: string): void {
  head.status = 206
  head.set('Content-Range', contentRange)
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
