// Relies on Node's `_header`, `_headerSent` and the fields that decide `Connection` and
// `Keep-Alive`. If they change, heads are written afresh, or a reused one has a wrong `Keep-Alive`.
import { channel } from 'node:diagnostics_channel'
import { EventEmitter } from 'node:events'
import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { Fields } from '../http/fields.js'
import { isUnwrapped } from './node.js'

/** Undocumented Node fields. Without `_header` and `_headerSent`, no head is ever cached. */
interface Written {
  _header?: unknown
  _headerSent?: unknown
  _keepAliveTimeout?: unknown
  _maxRequestsPerSocket?: unknown
  maxRequestsOnConnectionReached?: boolean
}

/** Everything besides the entry that determines the cache's part of a response. */
export type HeadKey = readonly unknown[]

/** A response as Node wrote it. */
interface SerializedHead {
  readonly version: HeadKey
  readonly server: unknown
  /** These two are in the `Keep-Alive` header, and a server may change them at any time. */
  readonly keepAliveTimeout: unknown
  readonly maxRequests: unknown
  /** The headers that layers before the cache had set. */
  readonly preset: readonly (readonly [name: string, value: unknown])[]
  readonly status: number
  readonly head: string
  /** The head, with the body too if that is small. */
  readonly bytes: Buffer
  readonly rest: Buffer | undefined
}

const MAX_SUBJECTS = 512
const MAX_JOINED_BYTES = 16 * 1024
const MAX_VERSIONS = 6

// Its subscribers may read a response's headers, which a reused head never sets.
const FINISHED = channel('http.server.response.finish')

const serverOf = (outgoing: ServerResponse) =>
  (outgoing.socket as { server?: unknown } | null)?.server

/**
 * True if nothing patches or listens to the response, and it is on a plain HTTP/1.1 keep-alive
 * connection. Only then is it safe to write directly to the socket.
 */
export function canWriteToSocket(outgoing: ServerResponse): boolean {
  const { req } = outgoing
  return (
    isUnwrapped(outgoing) &&
    outgoing.emit === EventEmitter.prototype.emit &&
    !FINISHED.hasSubscribers &&
    // Node's HTTP server always adds one listener itself.
    outgoing.listenerCount('finish') === 1 &&
    outgoing.listenerCount('close') === 0 &&
    outgoing.socket?.writable === true &&
    outgoing.shouldKeepAlive &&
    outgoing.sendDate &&
    !outgoing.statusMessage &&
    req.httpVersionMinor === 1 &&
    req.headers.expect === undefined &&
    !(outgoing as Written).maxRequestsOnConnectionReached
  )
}

/**
 * Caches serialized response heads. Within one second, hits on a busy entry are identical, so Node
 * builds and validates the head once and later hits are a single socket write. It holds at most 512
 * entries, for that second only.
 */
export class HeadCache {
  #second = 0
  readonly #made = new Map<object, SerializedHead[]>()

  /** Clears the cache when the second changes, because the `Date` header changes too. */
  turnTo(now: number): void {
    const second = Math.floor(now / 1000)
    if (second === this.#second) return
    this.#second = second
    this.#made.clear()
  }

  find(
    tagSet: object,
    version: HeadKey,
    outgoing: ServerResponse,
    preset: Fields,
  ): SerializedHead | undefined {
    const server = serverOf(outgoing)
    const { _keepAliveTimeout: timeout, _maxRequestsPerSocket: max } = outgoing as Written
    for (const one of this.#made.get(tagSet) ?? []) {
      if (one.server !== server || one.keepAliveTimeout !== timeout || one.maxRequests !== max)
        continue
      const alike = one.version.every((part, at) => part === version[at])
      if (alike && isSame(one.preset, preset)) return one
    }
    return undefined
  }

  /** Records the head that Node wrote. Call it after sending a response the normal way. */
  learn(
    tagSet: object,
    version: HeadKey,
    outgoing: ServerResponse,
    preset: Fields,
    body: Buffer | undefined,
  ): void {
    const known = this.#made.get(tagSet)
    // Wait for a second hit within this second before spending memory on the entry.
    if (!known) return void (this.#made.size < MAX_SUBJECTS && this.#made.set(tagSet, []))
    const { _header: head, _headerSent: sent } = outgoing as Written
    if (known.length >= MAX_VERSIONS || typeof head !== 'string' || sent !== true) return
    if (!head.includes('\r\nConnection: keep-alive\r\n') || outgoing.chunkedEncoding) return
    const joined = body && body.length <= MAX_JOINED_BYTES
    known.push({
      version,
      server: serverOf(outgoing),
      keepAliveTimeout: (outgoing as Written)._keepAliveTimeout,
      maxRequests: (outgoing as Written)._maxRequestsPerSocket,
      preset: Object.entries(preset),
      status: outgoing.statusCode,
      head,
      bytes: Buffer.concat([Buffer.from(head, 'latin1'), ...(joined ? [body] : [])]),
      rest: joined ? undefined : body,
    })
  }
}

export function sendSerializedHead(
  { status, head, bytes, rest }: SerializedHead,
  outgoing: ServerResponse,
): void {
  const socket = outgoing.socket as Socket
  const written = outgoing as Written
  outgoing.statusCode = status
  written._header = head
  written._headerSent = true
  if (rest) socket.cork()
  socket.write(bytes)
  outgoing.end(rest)
}

function isSame(preset: SerializedHead['preset'], fields: Fields): boolean {
  let at = 0
  for (const name in fields) {
    const pair = preset[at++]
    // Arrays never match, because they may have been mutated since.
    if (pair?.[0] !== name || pair[1] !== fields[name] || typeof pair[1] === 'object') return false
  }
  return at === preset.length
}
