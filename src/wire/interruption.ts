import type { EventEmitter } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Interruption } from '../exchange/exchange.js'
import { hasMockSocket, isClosed, isHttp2 } from './raw-head.js'

// Node adds one of these to the socket or stream when it hands out a response. The listeners that
// come after it were added for this request, and those before it for the whole connection.
const NODE_LISTENERS = ['onServerResponseClose', 'onStreamCloseResponse']

// Code that has no listener can still read these to learn that its client has left.
const SIGNS = ['aborted', 'destroyed', 'closed', 'writable', 'readableAborted']

/** Reports a response that closes, and whether the app could know that its client has left. */
export class CloseWatch {
  #closed = false
  #noticed: boolean
  #answering = false
  readonly #socket: IncomingMessage['socket']

  /** `onClose` gets the cause to assume if the response was incomplete. It may be called twice. */
  constructor(
    private readonly incoming: IncomingMessage,
    private readonly outgoing: ServerResponse,
    private readonly onClose: (how: Interruption) => void,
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
      onClose('client')
      return
    }
    outgoing.once('close', () => this.#close())
    const onListener = (event: string | symbol) => {
      if (event === 'close' || event === 'aborted') this.#notice()
    }
    incoming.on('newListener', onListener)
    outgoing.on('newListener', onListener)
  }

  /** Call this when the handler begins to answer. What is read afterwards shapes no whole body. */
  answering(): void {
    if (this.#answering) return
    this.#answering = true
    // The request's events and flags tell of a closed socket before the response's event does.
    if (!this.#closed && this.incoming.aborted && !this.outgoing.errored) this.onClose('client')
  }

  #close(): void {
    const { incoming, outgoing } = this
    const socket = this.#socket
    this.#closed = true
    const clientLeft =
      !outgoing.errored &&
      !hasMockSocket(outgoing) &&
      (isHttp2(outgoing) || socket.readableEnded || socket.errored)
    if (!clientLeft) return this.onClose('broken')
    const carrier = (incoming as { stream?: EventEmitter }).stream
    const connection = isHttp2(outgoing) && carrier ? carrier : socket
    const last = connection.listeners('close').at(-1)
    this.#noticed ||= !NODE_LISTENERS.includes(last?.name ?? '')
    this.onClose(this.#noticed ? 'client' : 'client-unnoticed')
    if (this.#noticed || this.#answering) return
    for (const object of [incoming, outgoing, connection])
      for (const name of SIGNS) onAppRead(object, name, () => this.#notice())
  }

  #notice(): void {
    if (this.#noticed) return
    this.#noticed = true
    if (this.#closed && !this.#answering) this.onClose('client')
  }
}

/** Calls `listener` when code other than Node's own reads a property. Only a lost client costs this. */
function onAppRead(object: object, name: string, listener: () => void): void {
  const own = Object.getOwnPropertyDescriptor(object, name)
  if (!(name in object) || own?.configurable === false) return
  const source = (
    own ? Object.defineProperty({}, name, own) : Object.getPrototypeOf(object)
  ) as object
  const receiver = own && 'value' in own ? source : object
  function get(): unknown {
    const trace: { stack?: unknown } = {}
    Error.captureStackTrace(trace, get)
    if (!/^.*\n.*[( ]node:/.test(String(trace.stack))) listener()
    return Reflect.get(source, name, receiver)
  }
  const set = (value: unknown) => void Reflect.set(source, name, value, receiver)
  Object.defineProperty(object, name, { configurable: true, get, set })
}
