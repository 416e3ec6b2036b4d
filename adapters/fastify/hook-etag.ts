import type { IncomingHttpHeaders } from 'node:http'
import { isNotModified, makeNotModified } from '../../src/http/conditional.js'
import { etagOf } from '../../src/http/etag.js'
import type { Head } from '../../src/http/head.js'

const isWhole = (payload: unknown): payload is string | Buffer =>
  typeof payload === 'string' || Buffer.isBuffer(payload)

/**
 * The cache's ETag is a hash of the handler's body, but an `onSend` hook may give each caller
 * another body. This hashes that one instead, and returns the payload to send.
 */
export function retag(head: Head, headers: IncomingHttpHeaders, before: unknown, after: unknown) {
  if (after === before || !isWhole(before) || !isWhole(after)) return after
  if (head.get('content-encoding') !== undefined || head.get('etag') !== etagOf(before))
    return after
  const etag = etagOf(after)
  head.set('ETag', etag)
  if (!isNotModified(headers, head.status, { etag })) return after
  makeNotModified(head)
  return null
}
