import { isUtf8 } from 'node:buffer'
import type { ServerResponse } from 'node:http'
import type { ResponseBody } from '../exchange/exchange.js'
import { AS_TEXT, HEAD_FIRST, PLAIN, STREAMED } from '../exchange/manner.js'
import { applyEncoding } from '../http/encoding.js'
import { hasBody, type Head } from '../http/head.js'
import { applyRange } from '../http/range.js'
import { onFinalHead } from './final-head.js'
import { hasCompressor, hasOwnWrapper, isUnwrapped } from './layers.js'
import { isHttp2, RawHead } from './raw-head.js'

/** The methods to send through: the response's own, or those from before the cache patched it. */
export interface Writer {
  writeHead(status: number): unknown
  write(chunk: Buffer | string): unknown
  end(chunk?: Buffer | string): unknown
}

/** Applies the encoding or range to the headers, and returns the bytes to send. */
export function bytesFor(
  head: Head,
  { body, range, encoded }: ResponseBody,
  outgoing: ServerResponse,
): Buffer | undefined {
  if (encoded) return applyEncoding(head, encoded)
  if (!body || !range) return body
  // Compressing middleware would compress the range, and so make `Content-Range` wrong.
  if (hasCompressor(outgoing)) outgoing.req.headers['accept-encoding'] = 'identity'
  return applyRange(head, body, range)
}

/** Adds the cache's defaults to the head once no outer layer can change it any more. */
export function addDefaultsLast(
  head: Head,
  { addDefaults }: ResponseBody,
  outgoing: ServerResponse,
): void {
  if (!addDefaults) return
  if (isHttp2(outgoing) ? !hasOwnWrapper(outgoing) : isUnwrapped(outgoing)) addDefaults(head)
  else onFinalHead(outgoing, () => addDefaults(new RawHead(outgoing)))
}

/** Sends a whole response, whose head is on `outgoing` and has not been written yet. */
export function deliver(
  head: Head,
  responseBody: ResponseBody,
  outgoing: ServerResponse,
  writer: Writer = outgoing,
): void {
  const { manner = PLAIN } = responseBody
  const bytes = bytesFor(head, responseBody, outgoing)
  addDefaultsLast(head, responseBody, outgoing)
  if (manner & HEAD_FIRST) writer.writeHead(head.status)
  // A server with `rejectNonStandardBodyWrites` throws if these get even an empty body.
  if (!bytes || outgoing.req.method === 'HEAD' || !hasBody(head.status)) return void writer.end()
  const chunk = manner & AS_TEXT && isUtf8(bytes) ? bytes.toString() : bytes
  if (!(manner & STREAMED)) return void writer.end(chunk)
  writer.write(chunk)
  writer.end()
}
