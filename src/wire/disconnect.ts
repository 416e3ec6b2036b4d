import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import {
  hasAppCloseListener,
  hasMockSocket,
  isCalledByNode,
  isClosed,
  isHttp2,
} from '../host/node.js'
import { Property, type Watch, watch } from '../host/watch.js'

/** Why a response closed, if it was not complete by then. */
export type Disconnect =
  /** The client left, and no code has listened or looked for that. */
  | 'client-unnoticed'
  /** The client left, and the handler may cut its work short. */
  | 'client'
  /** The server aborted the response, or it could not be recorded reliably. */
  | 'broken'

// Code that has no listener can still read these to learn that its client has left.
const SIGNS = ['aborted', 'destroyed', 'closed', 'writable', 'readableAborted'].map(
  (name) => new Property(name),
)

/** Reports a response that closes, and whether the app could know that its client has left. */
export class DisconnectWatch {
  #closed = false
  #noticed: boolean
  #answering = false
  #stopped = false
  readonly #socket: IncomingMessage['socket']

  /** `listener.closed` may be called twice, when the app learns of the disconnect only later. */
  constructor(
    private readonly incoming: IncomingMessage,
    private readonly outgoing: ServerResponse,
    private readonly listener: { closed(how: Disconnect): void },
  ) {
    this.#socket = incoming.socket
    // Earlier middleware may have tied an abort signal to the connection, for the handler to use.
    this.#noticed =
      outgoing.listenerCount('close') > 0 ||
      incoming.listenerCount('close') > 0 ||
      incoming.listenerCount('aborted') > 0
    // If it is closed already, the listeners that heard of that may be gone.
    this.#closed = isClosed(outgoing)
    if (this.#closed) {
      listener.closed('client')
      return
    }
    outgoing.on('close', this.#close.bind(this))
    if (this.#noticed) return
    const onListener = this.#onListener.bind(this)
    incoming.on('newListener', onListener)
    outgoing.on('newListener', onListener)
  }

  /** Call this when the handler begins to answer. A later check cannot truncate a one-chunk body. */
  answering(): void {
    if (this.#answering) return
    this.#answering = true
    // The request's events and flags tell of a closed socket before the response's event does.
    if (!this.#closed && this.incoming.aborted && !this.outgoing.errored)
      this.listener.closed('client')
  }

  /** Call this once it no longer matters how the response closes. */
  stop(): void {
    this.#stopped = true
  }

  #onListener(event: string | symbol): void {
    if (event === 'close' || event === 'aborted') this.#notice()
  }

  #close(): void {
    if (this.#stopped || this.#closed) return
    const { incoming, outgoing, listener } = this
    const socket = this.#socket
    this.#closed = true
    const clientLeft =
      !outgoing.errored &&
      !hasMockSocket(outgoing) &&
      (isHttp2(outgoing) || socket.readableEnded || socket.errored)
    if (!clientLeft) return listener.closed('broken')
    const carrier = (incoming as { stream?: EventEmitter }).stream
    const connection = isHttp2(outgoing) && carrier ? carrier : socket
    this.#noticed ||= hasAppCloseListener(connection)
    listener.closed(this.#noticed ? 'client' : 'client-unnoticed')
    if (this.#noticed || this.#answering) return
    for (const object of [incoming, outgoing, connection])
      for (const sign of SIGNS) if (sign.name in object) this.#watchSign(object, sign)
  }

  /** It takes a stack trace for each read, which only a request that has lost its client pays for. */
  #watchSign(object: object, sign: Property): void {
    const own: Watch | undefined = watch(object, sign, {
      read: (value) => {
        if (own && !isCalledByNode(own.property.get)) this.#notice()
        return value
      },
    })
  }

  #notice(): void {
    if (this.#noticed) return
    this.#noticed = true
    if (this.#closed && !this.#answering) this.listener.closed('client')
  }
}
