import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Engine } from '../engine/engine.js'
import { invalidationOf } from '../entry/invalidation.js'
import { serverOf } from '../host/node.js'
import { splitTarget } from '../http/target.js'
import type { RuleSet } from '../rules/rule-set.js'
import { stateOf } from './request-state.js'

// A mount on a GET route never sees the writes to its path, because they take another route. So its
// app's servers are watched for writes that pass no mount at all.

/** The caches that have a mount on some route, by the `request` listener that leads there. */
const byListener = new WeakMap<object, Engine[]>()

/**
 * The mounts that have had no request yet, and so know neither their server nor whether they are on
 * a route. Other processes may have stored entries already, so these take every server's writes.
 */
const unplaced = new Set<WeakRef<StrayWrites>>()

/** Undefined for a mount whose writes do not invalidate their paths. */
export function strayWritesOf({ engine, ruleSet }: { engine: Engine; ruleSet: RuleSet }) {
  return engine.isEnabled && ruleSet.defaults.autoInvalidate ? new StrayWrites(engine) : undefined
}

/** Tells a cache of the writes that go round one of its mounts. */
class StrayWrites {
  #server: Server | undefined
  readonly #self = new WeakRef(this)

  constructor(readonly engine: Engine) {
    if (engine.entries.remote) unplaced.add(this.#self)
  }

  /** Call this for the first request from each server, and for any that has reached a route. */
  noteRequest(incoming: IncomingMessage, isOnRoute: boolean): void {
    const { engine } = this
    const server = serverOf(incoming)
    if (!server || server === this.#server) return
    if (unplaced.size > 0) unplaced.delete(this.#self)
    if (!isOnRoute) return
    this.#server = server
    for (const listener of server.listeners('request')) {
      const known = byListener.get(listener) ?? []
      if (!known.includes(engine)) byListener.set(listener, [...known, engine])
    }
  }
}

export function invalidateIfStray(
  server: Server,
  request: IncomingMessage,
  response: ServerResponse,
) {
  const engines = server.listeners('request').flatMap((listener) => byListener.get(listener) ?? [])
  for (const one of unplaced) {
    const engine = one.deref()?.engine
    if (!engine || engine.closing) unplaced.delete(one)
    else if (!engines.includes(engine)) engines.push(engine)
  }
  if (engines.length === 0) return
  const paths = [splitTarget(request.url ?? '/').path]
  // Node emits this as it ends the response, so the client's next request cannot come sooner.
  response.once('prefinish', () => {
    const state = stateOf(request)
    if (state.isGated || state.isSafe || response.statusCode >= 400) return
    const source = { cause: 'write', detail: request.method } as const
    const open = engines.filter(({ closing }) => !closing)
    for (const engine of open)
      if (open.find((one) => one.invalidations.sharesLog(engine.invalidations)) === engine)
        void engine.invalidations.invalidate(invalidationOf({ paths }), source)
  })
}
