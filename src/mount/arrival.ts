import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { ServerHttp2Session } from 'node:http2'
import type { Engine } from '../engine/engine.js'
import { prepareForExpress } from '../host/express.js'
import { isHttp2Request, serverOf } from '../host/node.js'
import { BodyTap } from '../host/request-body.js'
import { SESSION, textsIn } from '../host/sessions.js'
import { type Watch, watch } from '../host/watch.js'
import { hasEtagSuffix, withoutEtagSuffix } from '../http/encoding.js'
import { unwatchedHeaders } from '../observe/headers.js'
import { isWrite } from '../rules/rule-set.js'
import { BODY_METHODS } from '../rules/safe.js'
import { writeListeners } from '../wire/hold.js'
import { REQUEST_START } from '../wire/replay/http1.js'
import { type RequestState, stateOf } from './request-state.js'
import { invalidateIfStray } from './stray-writes.js'

// Some things about a request are gone by the time that a mount sees it: its URL as sent, its body,
// its session as it was loaded. So the cache takes note of each request as the server parses it.

/** What a mount needs to have noted on arrival. */
export interface ArrivalNeeds {
  readonly sessions: boolean
  /** How much of a POST's body to keep, or 0 for none. */
  readonly bodyBytes: number
}

const NO_NEEDS: ArrivalNeeds = { sessions: false, bodyBytes: 0 }

const joinNeeds = (a: ArrivalNeeds, b: ArrivalNeeds): ArrivalNeeds => ({
  sessions: a.sessions || b.sessions,
  bodyBytes: Math.max(a.bodyBytes, b.bodyBytes),
})

/** An entry for each open cache with a mount. It must not keep an abandoned cache alive. */
const registered = new Map<object, ArrivalNeeds>()
const keys = new WeakMap<Engine, object>()
let needs = NO_NEEDS

/** Watches every HTTP/1 server of the process, until the last cache that asked has closed. */
export function watchArrivals(engine: Engine, own = NO_NEEDS): void {
  if (engine.closing) return
  if (registered.size === 0) subscribe(REQUEST_START, onRequestStart)
  let key = keys.get(engine)
  if (!key) {
    const made = (key = {})
    keys.set(engine, made)
    engine.afterClose(() => release(made))
  }
  registered.set(key, joinNeeds(registered.get(key) ?? NO_NEEDS, own))
  needs = joinNeeds(needs, own)
}

function release(key: object): void {
  registered.delete(key)
  needs = [...registered.values()].reduce(joinNeeds, NO_NEEDS)
  if (registered.size === 0) unsubscribe(REQUEST_START, onRequestStart)
}

function onRequestStart(message: unknown): void {
  const { request, response, server } = message as {
    request: IncomingMessage
    response: ServerResponse
    server: Server | undefined
  }
  if (server) prepareForExpress(server, request, response)
  const state = noteArrival(request, needs.bodyBytes)
  const { method = '' } = request
  state.urlAsSent = request.url
  if (needs.sessions && request.headers.cookie !== undefined) {
    if (method === 'GET' || BODY_METHODS.includes(method)) noteSessionOnLoad(request, state)
  }
  if (!isWrite(method)) return
  if (server) invalidateIfStray(server, request, response)
  for (const listener of writeListeners) listener(response)
}

/** Fastify's first hook calls this too, since a request by HTTP/2 or `inject` has no other arrival. */
export function noteArrival(incoming: IncomingMessage, bodyBytes: number): RequestState {
  const state = stateOf(incoming)
  const { method = '' } = incoming
  // A write's precondition may be checked before the cache, or on a route that has no cache. A plain
  // read keeps its suffix until the look-up, because a 304 must repeat it.
  if ((method !== 'GET' && method !== 'HEAD') || incoming.headers['if-match'] !== undefined)
    restoreEtags(incoming)
  if (bodyBytes > 0 && BODY_METHODS.includes(method))
    state.bodyTap ??= new BodyTap(incoming, bodyBytes)
  return state
}

function noteSessionOnLoad(request: IncomingMessage, state: RequestState): void {
  const own: Watch | undefined = watch(request, SESSION, {
    written(session) {
      own?.stop()
      state.sessionTexts = textsIn(session)
    },
  })
}

const PRECONDITIONS = ['if-match', 'if-none-match'] as const

/** Takes the suffix of our compressed copies off a request's ETags, so that the app sees its own. */
export function restoreEtags(
  incoming: IncomingMessage,
  headers = unwatchedHeaders(incoming),
): void {
  if ((headers['if-match'] ?? headers['if-none-match'] ?? headers['if-range']) === undefined) return
  for (const name of PRECONDITIONS) {
    const value = headers[name]
    if (!hasEtagSuffix(value)) continue
    headers[name] = withoutEtagSuffix(value)
    // Some frameworks build their own headers from these lines.
    const lines = (incoming.rawHeaders as string[] | undefined) ?? []
    for (let at = 1; at < lines.length; at += 2)
      if (lines[at - 1]?.toLowerCase() === name) lines[at] = withoutEtagSuffix(lines[at] ?? '')
  }
  // That client holds compressed bytes, which the app cannot continue, so it needs the whole body.
  if (hasEtagSuffix(headers['if-range'])) {
    delete headers['if-range']
    delete headers.range
  }
}

/** Where a request came in: its server, and its URL before any listener rewrote it. */
export interface Entrance {
  readonly server: Server
  readonly url: string
}

/** Undefined for a request that no server parsed, such as one that a serverless adapter made. */
export function entranceOf(incoming: IncomingMessage): Entrance | undefined {
  let url = stateOf(incoming).urlAsSent
  let server = serverOf(incoming)
  if (isHttp2Request(incoming)) {
    const { rawHeaders, stream } = incoming
    url = rawHeaders.find((_, at) => at % 2 === 1 && rawHeaders[at - 1] === ':path')
    server = (stream.session as ServerHttp2Session | undefined)?.server as Server | undefined
  }
  return url !== undefined && server?.listenerCount('request') ? { server, url } : undefined
}
