import type { ServerResponse } from 'node:http'
import { applyEncoding } from '../http/encoding.js'
import { combined } from '../http/fields.js'
import type { Head } from '../http/head.js'
import { applyRange } from '../http/range.js'
import type { ResponseBody } from '../exchange/exchange.js'

/** Applies the encoding or range to the headers, and returns the bytes to send. */
export function bytesFor(
  head: Head,
  { body, range, encoded }: ResponseBody,
  outgoing: ServerResponse,
): Buffer | undefined {
  if (encoded) return applyEncoding(head, encoded)
  if (!body || !range) return body
  const part = applyRange(head, body, range)
  // The `compression` middleware (detected by the `flush` method it adds) would compress the range
  // and make `Content-Range` wrong.
  if ('flush' in outgoing && range !== 'unsatisfiable') {
    const control = combined(head.get('cache-control'))
    head.set('Cache-Control', control ? `${control}, no-transform` : 'no-transform')
  }
  return part
}
