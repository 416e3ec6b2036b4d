import type { Duplex } from 'node:stream'
import { isRecord } from '../../src/options/check.js'
import type { OperationKind } from '../../src/rules/safe.js'
import { MessageReader } from './frames.js'

/** What one cache does about the mutations that arrive over WebSockets. */
export interface SocketWrites {
  kindOf(fields: Record<string, unknown>): OperationKind
  /** Returns a promise if other processes have yet to confirm it. */
  invalidate(): Promise<unknown> | undefined
  /** For a mutation whose end will not be seen: invalidates now, and again after its timeout. */
  abandon(): void
  warnOfUnread(): void
}

// These are the message types of graphql-transport-ws, and of the older graphql-ws protocol.
const STARTS = ['subscribe', 'start']
const STOPS = ['complete', 'stop']
const RESULTS = ['next', 'data']
const OPENINGS = ['connection_init', ...STARTS]

const MAX_RUNNING = 1000
const MAX_ID_LENGTH = 1000
const MAX_HANDSHAKE_BYTES = 2 ** 16

function fieldsOf(message: Buffer | undefined): Record<string, unknown> | undefined {
  try {
    const parsed: unknown = message && JSON.parse(String(message))
    return isRecord(parsed) ? parsed : undefined
  } catch {
    return undefined
  }
}

const bytesOf = (chunk: string | Uint8Array, encoding: unknown) =>
  typeof chunk === 'string'
    ? Buffer.from(chunk, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8')
    : Buffer.from(chunk.buffer, chunk.byteOffset, chunk.byteLength)

interface Running {
  readonly isKnown: boolean
  hasResult: boolean
}

/**
 * Follows the GraphQL messages of one WebSocket, below whichever library serves it. The result of a
 * mutation is held back until its invalidation is confirmed, as the response to a write is.
 */
export class Conversation {
  /** The operations that may write and have not ended, by id. */
  readonly #running = new Map<string, Running>()
  /** The server's HTTP response so far. It is undefined once frames follow. */
  #handshake: string | undefined = ''
  #isOver = false
  #hasAnswered = false
  /** The client sent something that could not be followed, so any message may answer a mutation. */
  #isBlind = false
  readonly #fromClient = new MessageReader({
    isWanted: () => true,
    receive: (message) => this.#asked(message),
  })
  readonly #fromServer = new MessageReader({
    isWanted: () => {
      // A GraphQL server never speaks first.
      this.#isOver ||= !this.isGraphql
      return this.#isBlind || this.#running.size > 0
    },
    receive: (message) => this.#answered(message),
  })

  /** `isGraphql` is false if no subprotocol says so. The client's first message then decides. */
  constructor(
    private readonly socket: Duplex,
    head: Buffer,
    private isGraphql: boolean,
    private readonly writes: SocketWrites,
  ) {
    const push = socket.push.bind(socket)
    socket.push = (chunk: string | Uint8Array | null | undefined, encoding) => {
      if (chunk && !this.#isOver) this.#fromClient.add(bytesOf(chunk, encoding))
      return push(chunk, encoding)
    }
    const write = socket.write.bind(socket) as (...args: unknown[]) => boolean
    socket.write = (chunk: unknown, ...rest: unknown[]) => {
      const isData = typeof chunk === 'string' || chunk instanceof Uint8Array
      if (isData && !this.#isOver) this.#sending(bytesOf(chunk, rest[0]))
      return write(chunk, ...rest)
    }
    socket.once('close', () => {
      if (this.#isOver || !this.#hasAnswered) return
      if (this.#isBlind || [...this.#running.values()].some((one) => !one.hasResult))
        writes.abandon()
    })
    this.#fromClient.add(head)
  }

  #sending(bytes: Buffer): void {
    if (this.#handshake !== undefined) {
      const earlier = this.#handshake.length
      const text = (this.#handshake += bytes.toString('latin1'))
      const end = text.indexOf('\r\n\r\n')
      this.#isOver = end < 0 ? text.length > MAX_HANDSHAKE_BYTES : !/^HTTP\/1\.1 101/.test(text)
      if (end < 0 || this.#isOver) return
      this.#handshake = undefined
      bytes = bytes.subarray(end + 4 - earlier)
    }
    this.#hasAnswered ||= bytes.length > 0
    this.#fromServer.add(bytes)
  }

  #asked(message: Buffer | undefined): void {
    const { type, id, payload } = fieldsOf(message) ?? {}
    this.isGraphql ||= OPENINGS.includes(type as string)
    this.#isOver ||= !this.isGraphql
    if (this.#isOver) return
    if (type === undefined) return this.#goBlind()
    const name = JSON.stringify(id ?? null)
    if (STOPS.includes(type as string)) {
      // The server goes on with the mutation, but need not answer it any more.
      if (this.#running.get(name)?.hasResult === false) this.writes.abandon()
      return void this.#running.delete(name)
    }
    if (!STARTS.includes(type as string)) return
    const kind = isRecord(payload) ? this.writes.kindOf(payload) : 'unknown'
    const mayWrite = kind === 'write' || kind === 'unknown'
    // With two operations under one id, a result does not show which of them has ended.
    if (this.#running.get(name)?.hasResult === false) return this.#goBlind()
    if (!mayWrite) return void this.#running.delete(name)
    if (this.#running.size >= MAX_RUNNING || name.length > MAX_ID_LENGTH) return this.#goBlind()
    this.#running.set(name, { isKnown: kind === 'write', hasResult: false })
  }

  #goBlind(): void {
    this.#isBlind = true
  }

  #answered(message: Buffer | undefined): void {
    const fields = fieldsOf(message)
    if (!fields || this.#isBlind) {
      // Acknowledgements and pings have no id, and answer no operation.
      if (fields && fields.id == null) return
      this.writes.warnOfUnread()
      return this.#invalidate()
    }
    const name = JSON.stringify(fields.id ?? null)
    const running = this.#running.get(name)
    if (!running) return
    if (RESULTS.includes(fields.type as string)) {
      // An unknown operation with a second result is a subscription, and only events follow.
      if (!running.isKnown && running.hasResult) this.#running.delete(name)
      running.hasResult = true
      return this.#invalidate()
    }
    if (fields.type !== 'error' && fields.type !== 'complete') return
    this.#running.delete(name)
    // An error in place of any result is how a server refuses a document that it cannot read.
    if (!running.hasResult && (running.isKnown || fields.type === 'complete')) this.#invalidate()
  }

  /** This runs before the message's last bytes are written, so corking keeps it from the client. */
  #invalidate(): void {
    const confirmed = this.writes.invalidate()
    if (!confirmed) return
    const { socket } = this
    socket.cork()
    const release = () => socket.uncork()
    confirmed.then(release, release)
  }
}
