import { AsyncResource } from 'node:async_hooks'
import type { IncomingMessage, ServerResponse } from 'node:http'

/** Undocumented, but Node has no other way to look at a stream's data and leave it unread. */
interface Buffering {
  readonly _readableState: { readonly ended: boolean; highWaterMark: number }
  readonly readableBuffer: Iterable<Buffer | string | null>
}

const bufferingOf = (incoming: IncomingMessage) => incoming as unknown as Buffering

/** Copies a request's body as it arrives, and leaves the stream to whoever parses it. */
export class BodyTap {
  /** It is `missed` if something had begun to read the body before. */
  state: 'arriving' | 'whole' | 'too-large' | 'missed' = 'arriving'
  onSettled = () => {}
  #chunks: Buffer[] = []
  #length = 0

  constructor(
    incoming: IncomingMessage,
    readonly limit: number,
  ) {
    const { _readableState: stream, readableBuffer } = bufferingOf(incoming)
    if (Number(incoming.headers['content-length']) > limit) this.state = 'too-large'
    else if (!stream || incoming.readableDidRead) this.state = 'missed'
    if (this.state !== 'arriving') return
    for (const chunk of readableBuffer) if (chunk) this.#add(chunk)
    if (stream.ended) this.#add(null)
    if (this.state !== 'arriving') return
    const push = incoming.push.bind(incoming)
    incoming.push = (chunk: Buffer | string | null | undefined, encoding) => {
      if (chunk !== undefined) this.#add(chunk, encoding)
      return push(chunk, encoding)
    }
  }

  get bytes(): Buffer {
    return Buffer.concat(this.#chunks)
  }

  #add(chunk: Buffer | string | null, encoding?: BufferEncoding): void {
    if (this.state !== 'arriving') return
    if (chunk !== null) {
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk)
      this.#chunks.push(bytes)
      if ((this.#length += bytes.length) <= this.limit) return
      this.#chunks = []
    }
    this.state = chunk === null ? 'whole' : 'too-large'
    this.onSettled()
  }
}

export type BodyResult = Buffer | 'too-large' | 'missed'

/** Gets the body's bytes, and leaves them in the stream. `done` is not called if the client leaves. */
export function peekBody(
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  tap: BodyTap,
  limit: number,
  done: (body: BodyResult) => void,
): void {
  const finish = () => {
    const body = tap.state === 'whole' ? tap.bytes : (tap.state as BodyResult)
    done(typeof body !== 'string' && body.length > limit ? 'too-large' : body)
  }
  if (tap.state !== 'arriving') return finish()

  // With a higher mark, the stream fetches the whole body into its own buffer.
  const stream = bufferingOf(incoming)._readableState
  const { highWaterMark } = stream
  stream.highWaterMark = Math.max(highWaterMark, tap.limit + 1)
  tap.onSettled = AsyncResource.bind(() =>
    process.nextTick(() => {
      stream.highWaterMark = highWaterMark
      finish()
    }),
  )
  incoming.read(0)
  // Node now takes the body for one that the app reads, and would not discard the rest of it.
  outgoing.once('finish', () => incoming.readableFlowing === null && incoming.resume())
}

/** A Lambda adapter may mark a request as read once the app has returned, and parsers then skip it. */
export function keepReadable(incoming: IncomingMessage): void {
  if (!incoming.readable && !incoming.readableDidRead && !incoming.destroyed)
    incoming.readable = true
}
