import type { IncomingHttpHeaders } from 'node:http'
import { dropBodyFields, rangeApplies, type Validators } from './conditional.js'
import { combined } from './fields.js'
import { type Head, setLength } from './head.js'

/** First and last byte, both included. */
export type ByteRange = { readonly first: number; readonly last: number } | 'unsatisfiable'

/**
 * Returns undefined for a malformed header or multiple ranges. The whole body is then sent, as RFC
 * 9110 14.2 allows.
 */
export function parseRange(text: string, size: number): ByteRange | undefined {
  const [, from, to] = /^bytes=(\d*)-(\d*)$/i.exec(text) ?? []
  if ((!from && !to) || size === 0) return undefined
  if (!from) {
    if (Number(to) === 0) return 'unsatisfiable'
    return { first: Math.max(0, size - Number(to)), last: size - 1 }
  }
  const first = Number(from)
  const last = to ? Number(to) : Infinity
  if (last < first) return undefined
  return first >= size ? 'unsatisfiable' : { first, last: Math.min(last, size - 1) }
}

export function requestedRange(
  request: IncomingHttpHeaders,
  status: number,
  validators: Validators,
  size: number,
): ByteRange | undefined {
  if (request.range === undefined || status !== 200) return undefined
  if (!rangeApplies(combined(request['if-range']), validators)) return undefined
  return parseRange(request.range, size)
}

/** Reads the `Content-Range` of a 206 that has one range of a body of known size. */
export function contentRangeOf(head: Head) {
  if (head.status !== 206) return undefined
  const match = /^bytes (\d+)-(\d+)\/(\d+)$/i.exec(combined(head.get('content-range')) ?? '')
  if (!match) return undefined
  return { first: Number(match[1]), last: Number(match[2]), size: Number(match[3]) }
}

/** Turns a 200 into a 206 or a 416, and returns the bytes to send. */
export function applyRange(head: Head, body: Buffer, range: ByteRange): Buffer {
  head.message = undefined
  if (range === 'unsatisfiable') {
    head.status = 416
    dropBodyFields(head)
    head.set('Content-Range', `bytes */${body.length}`)
    setLength(head, 0)
    // With the resource's own `Cache-Control`, a downstream cache could store this error.
    head.set('Cache-Control', 'no-store')
    return body.subarray(0, 0)
  }
  head.status = 206
  head.set('Content-Range', `bytes ${range.first}-${range.last}/${body.length}`)
  setLength(head, range.last - range.first + 1)
  return body.subarray(range.first, range.last + 1)
}
