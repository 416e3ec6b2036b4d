import { constants, inflateRawSync } from 'node:zlib'

// A longer message is not copied, and so cannot be read.
export const MAX_MESSAGE_BYTES = 4 * 2 ** 20

// A compressed message may refer back this far into earlier ones (RFC 7692 7.2.2).
const WINDOW_BYTES = 2 ** 15
const DEFLATE_TAIL = Buffer.from([0, 0, 0xff, 0xff])
const EMPTY = Buffer.alloc(0)

export interface MessageListener {
  /** Asked as each message begins. One that is not wanted is skipped without a copy. */
  isWanted(): boolean
  /** The message is undefined if it was too long, or could not be decompressed. */
  receive(message: Buffer | undefined): void
}

interface Frame {
  readonly isControl: boolean
  readonly isFinal: boolean
  readonly mask: Buffer | undefined
  readonly length: number
  seen: number
}

/** Reads the messages in one direction of a WebSocket (RFC 6455 5.2), and changes no byte of them. */
export class MessageReader {
  #header: Buffer = EMPTY
  #frame: Frame | undefined
  #isWanted = false
  #isCompressed = false
  #message: Buffer = EMPTY
  #length = 0
  /** Undefined once a compressed message was lost, since later ones may refer to it. */
  #window: Buffer | undefined = EMPTY

  constructor(private readonly listener: MessageListener) {}

  add(chunk: Buffer): void {
    let at = 0
    while (at < chunk.length) {
      if (!this.#frame) at += this.#readHeader(chunk.subarray(at))
      const frame = this.#frame
      if (!frame) return
      const payload = chunk.subarray(at, at + frame.length - frame.seen)
      if (!frame.isControl) this.#keep(payload, frame)
      at += payload.length
      frame.seen += payload.length
      if (frame.seen < frame.length) return
      this.#frame = undefined
      if (frame.isFinal && !frame.isControl) this.#finish()
    }
  }

  /** Returns how many bytes it took. A header has 14 at most, and may come in several chunks. */
  #readHeader(chunk: Buffer): number {
    const earlier = this.#header.length
    const header = (this.#header = Buffer.concat([this.#header, chunk.subarray(0, 14)]))
    const [first = 0, second = 0] = header
    const short = second & 0x7f
    const maskAt = short === 127 ? 10 : short === 126 ? 4 : 2
    const end = maskAt + (second & 0x80 ? 4 : 0)
    if (header.length < end) return chunk.length

    const opcode = first & 0x0f
    const isControl = opcode >= 8
    if (opcode !== 0 && !isControl) {
      this.#isCompressed = (first & 0x40) !== 0
      this.#isWanted = this.listener.isWanted()
    }
    const length =
      short === 127
        ? Number(header.readBigUInt64BE(2))
        : short === 126
          ? header.readUInt16BE(2)
          : short
    const mask = end > maskAt ? header.subarray(maskAt, end) : undefined
    this.#frame = { isControl, isFinal: (first & 0x80) !== 0, mask, length, seen: 0 }
    this.#header = EMPTY
    return end - earlier
  }

  /** One buffer that doubles holds the message, so that many tiny frames cost no more than a large one. */
  #keep(payload: Buffer, { mask, seen }: Frame): void {
    if (!this.#isWanted && !this.#isCompressed) return
    const start = this.#length
    this.#length += payload.length
    if (this.#length > MAX_MESSAGE_BYTES) return
    if (this.#length > this.#message.length)
      this.#message = Buffer.concat([this.#message], Math.max(this.#length, 2 * start))
    const message = this.#message
    if (!mask) return void payload.copy(message, start)
    for (let at = 0; at < payload.length; at++)
      message[start + at] = (payload[at] as number) ^ (mask[(seen + at) & 3] as number)
  }

  #finish(): void {
    const bytes =
      this.#length > MAX_MESSAGE_BYTES ? undefined : this.#message.subarray(0, this.#length)
    this.#message = EMPTY
    this.#length = 0
    const message = this.#isCompressed ? this.#inflate(bytes) : bytes
    if (this.#isWanted) this.listener.receive(message)
  }

  #inflate(bytes: Buffer | undefined): Buffer | undefined {
    const window = this.#window
    this.#window = undefined
    if (!bytes || !window) return undefined
    try {
      const message = inflateRawSync(Buffer.concat([bytes, DEFLATE_TAIL]), {
        finishFlush: constants.Z_SYNC_FLUSH,
        maxOutputLength: MAX_MESSAGE_BYTES,
        ...(window.length > 0 && { dictionary: window }),
      })
      const recent = Buffer.concat([window, message.subarray(-WINDOW_BYTES)])
      this.#window = recent.subarray(-WINDOW_BYTES)
      return message
    } catch {
      return undefined
    }
  }
}
