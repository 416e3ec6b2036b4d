import type { IncomingHttpHeaders } from 'node:http'
import { parseDate } from './date.js'
import type { Head } from './head.js'

export interface Validators {
  readonly etag?: string | undefined
  readonly lastModified?: string | undefined
}

const opaque = (etag: string) => (etag.startsWith('W/') ? etag.slice(2) : etag)

/** Whether the client's copy is current (RFC 9110 13.1.2, 13.1.3). */
export function isNotModified(
  request: IncomingHttpHeaders,
  status: number,
  { etag, lastModified }: Validators,
): boolean {
  if (status >= 300) return false
  const noneMatch = request['if-none-match']
  if (noneMatch !== undefined) {
    if (noneMatch === etag || noneMatch === '*') return true
    if (etag === undefined) return false
    // `members` cannot split this list: an ETag may contain commas, and has no backslash escapes.
    const listed = noneMatch.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? []
    return listed.some((candidate) => opaque(candidate) === opaque(etag))
  }
  const since = parseDate(request['if-modified-since'])
  return since !== undefined && (parseDate(lastModified) ?? Infinity) <= since
}

/** Whether `If-Range` allows a partial response. It requires a strong match (RFC 9110 13.1.5). */
export function rangeApplies(ifRange: string | undefined, { etag, lastModified }: Validators) {
  if (ifRange === undefined) return true
  if (ifRange.startsWith('"')) return ifRange === etag
  const date = parseDate(ifRange)
  return date !== undefined && date === parseDate(lastModified)
}

const BODY_FIELDS = [
  'content-type',
  'content-length',
  'content-encoding',
  'content-language',
  'transfer-encoding',
  'trailer',
]

export function dropBodyFields(head: Head): void {
  for (const name of BODY_FIELDS) if (head.get(name) !== undefined) head.remove(name)
}

export function makeNotModified(head: Head): void {
  head.status = 304
  head.message = undefined
  dropBodyFields(head)
  if (head.get('content-range') !== undefined) head.remove('content-range')
}
