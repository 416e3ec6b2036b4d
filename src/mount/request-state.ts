import type { IncomingMessage } from 'node:http'
import { RunScope } from '../dependencies/scope.js'
import type { Engine } from '../engine/engine.js'
import type { ReadVersion } from '../entry/entry.js'
import type { BodyTap } from '../host/request-body.js'
import type { Reads } from '../observe/reads.js'
import { invalid, isRecord } from '../options/check.js'
import type { Rule, UserCallback } from '../rules/rule.js'
import type { Params } from '../rules/template.js'
import type { Deadline } from '../time/deadline.js'
import type { Exchange } from '../wire/exchange.js'
import type { Recorder } from '../wire/recorder.js'
import type { RequestTelemetry } from './report/telemetry.js'

/** What follows a handler's response for a mount, and steps aside for a mount further in. */
export interface Follower {
  readonly recorder: Recorder
  readonly telemetry: RequestTelemetry
  /** Set if it may store the response, and so has to know what the handler uses. */
  readonly scope?: RunScope | undefined
  handOver(): void
}

/**
 * A mount that a request has gone through, with the rule that it had there. These make a chain and
 * not a list, because V8 may allocate a list where it keeps the request alive, as `RequestContext` says.
 */
export class Passed {
  constructor(
    readonly mount: {
      tagsFrom(source: UserCallback, exchange: Exchange, params: Params): string[] | undefined
    },
    readonly exchange: Exchange,
    readonly rule: Rule,
    readonly params: Params,
    readonly earlier: Passed | undefined,
  ) {}
}

/** What the cache knows of one request, from its arrival at the server and through every mount. */
export class RequestState {
  /** The URL before any listener rewrote it. Only a request that an HTTP/1 server parsed has it. */
  urlAsSent: string | undefined
  /** How many texts its session held when it was loaded. */
  sessionTexts = 0
  bodyTap: BodyTap | undefined
  /** How many mounts it has passed. */
  depth = 0
  /** The last of them with `vary` or `tags`. */
  passed: Passed | undefined
  /** The outer mount that is waiting for its response. */
  outer: Follower | undefined
  /** Set on the copy of a request that a refresh or a verification sends. */
  replay: object | undefined
  /** Set if an adapter began to watch its headers before the look-up. */
  earlyReads: Reads | undefined
  /** The mount that has put its look-up off until the request reaches a handler. */
  deferredBy: object | undefined
  doNotStore = false
  /** It is a write, and some mount will invalidate for it. */
  isGated = false
  /** Some mount knows that it changes nothing, whatever its method, so no mount invalidates for it. */
  isSafe = false
  /** Checks the response's body, if that came in one piece, to see whether this POST was a read. */
  provesSafe: ((response: Buffer | undefined) => boolean) | undefined
  /** Set if a 4xx does not show that nothing was changed. */
  wroteDespite: ((status: number, response: Buffer | undefined) => boolean) | undefined
  /** What it may still spend on waiting for stores. */
  deadline: Deadline | undefined
  #firstEngine: Engine | undefined
  #readVersion: ReadVersion | undefined
  #scope: RunScope | undefined

  /** When `engine` first saw the request. Whatever was loaded since may end up in its response. */
  readVersionFor(engine: Engine): ReadVersion {
    const { invalidations } = engine
    const first = (this.#firstEngine ??= engine)
    if (first !== engine && !first.invalidations.sharesLog(invalidations))
      return invalidations.readVersion()
    return (this.#readVersion ??= invalidations.readVersion())
  }

  /** One scope serves all the mounts of a cache, since what an outer one saw shapes the response too. */
  scopeFor(engine: Engine): RunScope {
    const earlier = this.#scope
    if (earlier?.engine.invalidations.sharesLog(engine.invalidations)) return earlier
    earlier?.close()
    const scope = (this.#scope = new RunScope(engine))
    // A refresh has a budget only if a request waits for it. Memory alone needs none.
    if (engine.entries.remote && (!this.replay || this.deadline))
      scope.deadline = this.deadlineFor(engine)
    return scope
  }

  deadlineFor(engine: Engine): Deadline {
    return (this.deadline ??= engine.deadline())
  }

  /** Takes the read version, once this process knows of all earlier invalidations. */
  catchUp(engine: Engine): Promise<unknown> | undefined {
    if (!engine.invalidations.leaseExpired || engine.onlyShadows)
      return void this.readVersionFor(engine)
    const caughtUp = engine.invalidations.catchUp(this.deadlineFor(engine))
    return caughtUp.then(() => this.readVersionFor(engine))
  }
}

// No header or URL can set a symbol. A `WeakMap` would keep each request until a full collection.
const STATE = Symbol('herdless.state')

type WithState = { [STATE]?: RequestState; raw?: WithState }

export function stateOf(incoming: IncomingMessage): RequestState {
  return ((incoming as WithState)[STATE] ??= new RequestState())
}

/**
 * Whether a request is a background refresh or verification made by the cache. No client can forge one.
 *
 * @example
 * app.use(rateLimit({ skip: isRefresh }))
 */
export function isRefresh(request: IncomingMessage | { raw: IncomingMessage }): boolean {
  const carrier = request as WithState
  return (carrier[STATE] ?? carrier.raw?.[STATE])?.replay !== undefined
}

const isRequest = (value: unknown): value is IncomingMessage =>
  isRecord(value) && isRecord(value.headers)

/**
 * Keeps the response to this request out of the cache. Call it before the response ends.
 *
 * @example
 * if (results.partial) doNotStore(req)
 */
export function doNotStore(request: IncomingMessage | { raw: IncomingMessage }): void {
  const incoming = [(request as { raw?: unknown } | undefined)?.raw, request].find(isRequest)
  if (!incoming) throw invalid('the argument of doNotStore()', request, 'Pass the request.')
  stateOf(incoming).doNotStore = true
}
