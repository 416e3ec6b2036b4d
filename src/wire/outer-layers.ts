import type { ServerResponse } from 'node:http'
import { HeldOutput, type OutputJudge } from '../host/held-output.js'
import { isOnHttp1Server } from '../host/node.js'
import { applyEncoding, type Encoded, isEncodable } from '../http/encoding.js'
import type { FieldValue } from '../http/fields.js'
import type { Head } from '../http/head.js'
import { applyRange, type ByteRange } from '../http/range.js'
import { unwatchedHeaders } from '../observe/headers.js'
import { RawHead } from './raw-head.js'

/**
 * What a mount has learned of the middleware outside it that wraps `write` or `end`. Such a layer
 * may rewrite a body as text, so it is never given a compressed copy or a range. It gets the whole,
 * plain body, and that is replaced below it if the same bytes come out.
 */
export class OuterLayers {
  /** Once a layer has changed a body, compression is left to the app's own middleware. */
  changeBodies = false

  allowSwap(outgoing: ServerResponse): boolean {
    return !this.changeBodies && isOnHttp1Server(outgoing) && !outgoing.strictContentLength
  }
}

/** Sends a compressed copy or a range in place of a plain body that the outer layers left alone. */
export class BodySwap implements OutputJudge {
  readonly output: HeldOutput
  readonly #head: RawHead
  readonly #status: number
  readonly #coding: FieldValue | undefined
  readonly #restoreCodings: () => void

  constructor(
    private readonly layers: OuterLayers,
    outgoing: ServerResponse,
    /** The head that the outer layers are about to be given. */
    given: Head,
    private readonly plain: Buffer,
    private readonly wanted: Encoded | ByteRange,
    willCheck: boolean,
  ) {
    this.#head = new RawHead(outgoing)
    this.#status = given.status
    this.#coding = given.get('content-encoding')
    this.#restoreCodings = hideCodings(outgoing)
    this.output = new HeldOutput(outgoing, this, willCheck)
  }

  wantsOutput(): boolean {
    const { plain, wanted } = this
    const fields = this.#head.fields()
    this.#restoreCodings()
    if (this.#head.status !== this.#status) return false
    const length = Number(fields['content-length'] ?? plain.length)
    if (length !== plain.length || fields['content-encoding'] !== this.#coding) {
      this.layers.changeBodies = true
      return false
    }
    if ((fields['transfer-encoding'] ?? fields.trailer) !== undefined) return false
    // A layer may have added `no-transform`, or a digest of the plain bytes.
    return !isEncoded(wanted) || isEncodable(fields, length)
  }

  replace(chunks: readonly (string | Uint8Array)[]): Buffer | undefined {
    const { plain, wanted } = this
    const parts = chunks.filter((chunk) => chunk.length > 0)
    const sent =
      parts.length === 1 && parts[0] === plain ? plain : Buffer.concat(parts.map(toBytes))
    if (sent.equals(plain))
      return isEncoded(wanted)
        ? applyEncoding(this.#head, wanted)
        : applyRange(this.#head, plain, wanted)
    this.layers.changeBodies = true
    this.#head.declareLength(sent.length)
    return undefined
  }
}

const isEncoded = (wanted: Encoded | ByteRange) => typeof wanted === 'object' && 'coding' in wanted

const toBytes = (chunk: string | Uint8Array) =>
  typeof chunk === 'string' ? Buffer.from(chunk) : chunk

/** Keeps compressing middleware from this response. Returns a function that undoes this. */
export function hideCodings(outgoing: ServerResponse): () => void {
  const headers = unwatchedHeaders(outgoing.req)
  const accepted = headers['accept-encoding']
  if (accepted !== undefined) headers['accept-encoding'] = 'identity'
  return () => void (accepted === undefined || (headers['accept-encoding'] = accepted))
}
