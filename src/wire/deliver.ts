import { isUtf8 } from 'node:buffer'
import type { ServerResponse } from 'node:http'
import { hasOwnWrapper, isHttp2, isOnHttp1Server, isUnwrapped, serverOf } from '../host/node.js'
import { applyEncoding, type Encoded } from '../http/encoding.js'
import { hasBody, type Head, type HeadList } from '../http/head.js'
import { applyRange, type ByteRange } from '../http/range.js'
import { BodySwap, hideCodings, type OuterLayers } from './outer-layers.js'
import { RawHead } from './raw-head.js'
import { onFinalHead } from './tap.js'

/**
 * Bit flags for how a handler handed its response to Node. Outer middleware can tell the ways
 * apart, and so can Node's encoding of header values, so a hit may have to repeat the handler's
 * way. The bit values are stored format.
 */
export type SendFlags = number

/** One `end` with a Buffer, after `Content-Length` was set. Most hits are sent like this. */
export const PLAIN: SendFlags = 0
/** The body was a string. */
export const AS_TEXT: SendFlags = 1
/** `writeHead` was called before the body. */
export const HEAD_FIRST: SendFlags = 2
/** The body came through `write`. */
export const STREAMED: SendFlags = 4
export const NO_LENGTH: SendFlags = 8
/** A header value has characters whose bytes depend on all the other flags. */
export const NON_ASCII: SendFlags = 16
/** `Content-Length` was set before `Content-Disposition`, which Node then encodes differently. */
export const LENGTH_FIRST: SendFlags = 32

/** The type of body the handler sent, so that framework hooks get the same type on a hit. */
export type BodyForm = 'bytes' | 'text' | 'stream' | 'empty' | 'raw'

/** What to send after the head. */
export interface ResponseBody {
  /** Undefined where the status allows none. */
  readonly body: Buffer | undefined
  readonly form: BodyForm
  /** Applied by `applyRange`, after everything else that could change the body. */
  readonly range?: ByteRange | undefined
  /** Replaces the body through `applyEncoding`, at the same stage as `range`. */
  readonly encoded?: Encoded | undefined
  /** Set if `range` or `encoded` has to be applied below middleware that might change the body. */
  readonly below?: OuterLayers | undefined
  /** How to hand the body to Node, where that could make a difference. */
  readonly sendFlags?: SendFlags | undefined
  /** Sets the headers that apply only if no other layer sets them. It is called last of all. */
  readonly addDefaults?: ((head: Head) => void) | undefined
}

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
  if (!isUnwrapped(outgoing)) hideCodings(outgoing)
  return applyRange(head, body, range)
}

/** Arranges for the encoding or range to be applied below the outer layers, if it has to be. */
export function swapFor(
  head: Head,
  { body, range, encoded, below }: ResponseBody,
  outgoing: ServerResponse,
  willCheck = false,
): BodySwap | undefined {
  const wanted = encoded ?? range
  return below && body && wanted && new BodySwap(below, outgoing, head, body, wanted, willCheck)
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
  const { sendFlags = PLAIN, below } = responseBody
  const bytes = below ? responseBody.body : bytesFor(head, responseBody, outgoing)
  addDefaultsLast(head, responseBody, outgoing)
  const swap = swapFor(head, responseBody, outgoing, true)
  if (sendFlags & HEAD_FIRST) writer.writeHead(head.status)
  const isBodiless = outgoing.req.method === 'HEAD' && !givesHeadABody(outgoing, sendFlags)
  if (!bytes || isBodiless || !hasBody(head.status)) return void writer.end()
  const chunk = sendFlags & AS_TEXT && isUtf8(bytes) ? bytes.toString() : bytes
  if (sendFlags & STREAMED) {
    writer.write(chunk)
    writer.end()
  } else writer.end(chunk)
  swap?.output.check()
}

/**
 * A handler that gives no length writes its body for a HEAD too, and an outer layer may work the
 * length out from that. Node drops the bytes, unless its server has been told to throw instead.
 */
function givesHeadABody(outgoing: ServerResponse, sendFlags: SendFlags): boolean {
  if (!(sendFlags & NO_LENGTH) || !isOnHttp1Server(outgoing)) return false
  const server = serverOf(outgoing.req) as { rejectNonStandardBodyWrites?: boolean }
  return !server.rejectNonStandardBodyWrites
}

/** Sends a response that has no header yet and no wrapper. One `writeHead` is far quicker than `setHeader`s. */
export function deliverAtOnce(
  head: HeadList,
  responseBody: ResponseBody,
  outgoing: ServerResponse,
) {
  const bytes = bytesFor(head, responseBody, outgoing)
  responseBody.addDefaults?.(head)
  outgoing.writeHead(head.status, head.message, head.list as string[])
  outgoing.end(hasBody(head.status) ? bytes : undefined)
}
