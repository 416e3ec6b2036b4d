// Relies on a request's `_readableState`, and on its data arriving through `push`. If that changes,
// the parsed body is used within 250 ms, or the request bypasses with a warning.
import { AsyncResource } from 'node:async_hooks'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Clock } from '../time/clock.js'

/** Undocumented, but Node has no other way to look at a stream's data and leave it unread. */
interface Buffering {
  readonly _readableState: { readonly ended: boolean; highWaterMark: number }
  readonly readableBuffer: Iterable<Buffer | string | null>
}

const bufferingOf = (incoming: IncomingMessage) => incoming as unknown as Buffering

/** Copies a request's body as it arrives, and leaves the stream to whoever parses it. */
export class BodyTap {
  /**
   * It is `missed` if something had begun to read the body before, and `blind` if the stream does
   * not work as Node's do, so that some of the body may have gone by unseen.
   */
  state: 'arriving' | 'whole' | 'too-large' | 'missed' | 'blind' = 'arriving'
  onSettled = () => {}
  #chunks: Buffer[] = []
  #length = 0
  readonly #declared: number

  constructor(
    private readonly incoming: IncomingMessage,
    readonly limit: number,
  ) {
    const { _readableState: stream, readableBuffer } = bufferingOf(incoming)
    this.#declared = Number(incoming.headers['content-length'])
    if (this.#declared > limit) this.state = 'too-large'
    else if (incoming.readableDidRead) this.state = 'missed'
    else if (typeof stream?.ended !== 'boolean' || !readableBuffer?.[Symbol.iterator])
      this.state = 'blind'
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

  /** Gives up if data or the end has got into the stream other than through the patched `push`. */
  checkArrival(): void {
    if (this.state !== 'arriving') return
    const { incoming } = this
    // The buffer of a stream with an encoding is measured in characters.
    const hasMore = !incoming.readableEncoding && incoming.readableLength > this.#length
    if (hasMore || bufferingOf(incoming)._readableState.ended) this.giveUp()
  }

  giveUp(): void {
    if (this.state !== 'arriving') return
    this.state = 'blind'
    this.onSettled()
  }

  #add(chunk: Buffer | string | null, encoding?: BufferEncoding): void {
    if (this.state !== 'arriving') return
    if (chunk !== null) {
      const bytes = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk)
      this.#chunks.push(bytes)
      if ((this.#length += bytes.length) <= this.limit) return
      this.#chunks = []
    }
    // A digest of only a part of the body would be shared by bodies that differ.
    this.state = chunk !== null ? 'too-large' : this.#length < this.#declared ? 'blind' : 'whole'
    this.onSettled()
  }
}

export type BodyResult = Buffer | 'too-large' | 'missed' | 'blind'

// How often a request that waits for its body checks that the body can still arrive.
const CHECK_MS = 250

/** Gets the body's bytes, and leaves them in the stream. `done` is not called if the client leaves. */
export function peekBody(
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  tap: BodyTap,
  limit: number,
  clock: Clock,
  done: (body: BodyResult) => void,
): void {
  const finish = () => {
    const body = tap.state === 'whole' ? tap.bytes : (tap.state as BodyResult)
    done(typeof body !== 'string' && body.length > limit ? 'too-large' : body)
  }
  tap.checkArrival()
  if (tap.state !== 'arriving') return finish()

  // With a higher mark, the stream fetches the whole body into its own buffer.
  const stream = bufferingOf(incoming)._readableState
  const { highWaterMark } = stream
  stream.highWaterMark = Math.max(highWaterMark, tap.limit + 1)
  const check = () => {
    if (incoming.destroyed && !incoming.readableEnded) return
    cancel = clock.after(CHECK_MS, check)
    tap.checkArrival()
    // A full buffer takes no more until the app reads, and the app is waiting for the cache.
    if (incoming.readableLength >= incoming.readableHighWaterMark) tap.giveUp()
  }
  let cancel = clock.after(CHECK_MS, check)
  tap.onSettled = AsyncResource.bind(() =>
    process.nextTick(() => {
      cancel()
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
