import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import type { IncomingMessage } from 'node:http'
import type { Server, Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Engine } from '../../src/engine/engine.js'
import {
  EVERYTHING,
  type Invalidation,
  invalidationOf,
  sizeOf,
  tagPattern,
} from '../../src/entry/invalidation.js'
import type { WriteEffects } from '../../src/rules/safe.js'
import { Template } from '../../src/rules/template.js'
import { Conversation, type SocketWrites } from './conversation.js'
import { MAX_MESSAGE_BYTES } from './frames.js'

// An upgrade passes no middleware, and may reach a process before any request does. So the servers
// are found by the connections that they accept.
const ACCEPTED = 'net.server.socket'

const SHORTEST_REPEAT_MS = 100

const SOURCE = { cause: 'write', detail: 'a mutation over a WebSocket' } as const
const NO_REQUEST = { params: {}, query: '', headers: {}, user: undefined }

type KindOf = SocketWrites['kindOf']

const ofEngine = new WeakMap<Engine, Mutations>()
/** It must not keep an abandoned cache alive. */
const watching = new Set<WeakRef<Mutations>>()

/** Makes each mutation over a WebSocket of this process invalidate what `rule` names. */
export function watchSockets(engine: Engine, rule: WriteEffects, kindOf: KindOf): void {
  const namesNothing = rule.invalidates.length + rule.softInvalidates.length === 0
  if (namesNothing || !engine.isEnabled || engine.closing) return
  let mutations = ofEngine.get(engine)
  if (!mutations) {
    ofEngine.set(engine, (mutations = new Mutations(engine)))
    const ref = new WeakRef(mutations)
    if (watching.size === 0) subscribe(ACCEPTED, onConnection)
    watching.add(ref)
    engine.afterClose(() => release(ref))
  }
  mutations.rules.set(rule, kindOf)
}

function release(ref: WeakRef<Mutations>): void {
  if (watching.delete(ref) && watching.size === 0) unsubscribe(ACCEPTED, onConnection)
}

function onConnection(message: unknown): void {
  const { server } = (message as { socket: Socket & { server?: Server } }).socket
  // With no listener, Node treats an upgrade as a plain request, and that must stay so.
  if (!server?.listenerCount('upgrade') || server.listeners('upgrade').includes(onUpgrade)) return
  server.prependListener('upgrade', onUpgrade)
  server.on('removeListener', function leave(event) {
    if (event !== 'upgrade' || server.listenerCount('upgrade') > 1) return
    server.off('removeListener', leave).off('upgrade', onUpgrade)
  })
}

/** A socket's path says little, since it need not be the endpoint's, so its protocol decides. */
function onUpgrade({ headers }: IncomingMessage, socket: Duplex, head: Buffer): void {
  const protocols = headers['sec-websocket-protocol']
  if (headers.upgrade?.toLowerCase() !== 'websocket') return
  if (protocols !== undefined && !/graphql/i.test(protocols)) return
  for (const ref of watching) {
    const mutations = ref.deref()
    if (mutations) new Conversation(socket, head, protocols !== undefined, mutations)
    else release(ref)
  }
}

/** Which endpoint a socket belongs to is unknown, so a mutation counts for all the cache's rules. */
class Mutations implements SocketWrites {
  readonly rules = new Map<WriteEffects, KindOf>()

  constructor(private readonly engine: Engine) {}

  kindOf(fields: Record<string, unknown>) {
    const kinds = [...this.rules.values()].map((kindOf) => kindOf(fields))
    if (kinds.includes('write')) return 'write'
    return kinds.find((kind) => kind !== 'unknown') ?? 'unknown'
  }

  invalidate(): Promise<unknown> | undefined {
    const { engine } = this
    if (engine.closing) return undefined
    const waits = [this.#named('invalidates'), { ...this.#named('softInvalidates'), soft: true }]
      .filter((step) => sizeOf(step) > 0)
      .map((step) => engine.invalidations.invalidate(step, SOURCE))
      .filter((result) => typeof result !== 'boolean')
    return waits.length === 0 || engine.onlyShadows ? undefined : Promise.all(waits)
  }

  /** No result will say when the mutation has committed, so this repeats at doubling intervals. */
  abandon(): void {
    void this.invalidate()
    const timeout = Math.max(...[...this.rules.keys()].map((rule) => rule.handlerTimeout))
    for (let wait = timeout; wait === timeout || wait >= SHORTEST_REPEAT_MS; wait /= 2)
      this.engine.clock.after(wait, () => void this.invalidate())
  }

  warnOfUnread(): void {
    this.engine.reporter.warn(
      'a message on a GraphQL WebSocket could not be followed, so each result on that socket ' +
        `counts as a mutation's. Send JSON of up to ${MAX_MESSAGE_BYTES / 2 ** 20} MiB with an id ` +
        'of its own, or set autoInvalidate: false and invalidate in your resolvers.',
    )
  }

  #named(option: 'invalidates' | 'softInvalidates'): Invalidation {
    const sources = [...this.rules.keys()].flatMap((rule) => rule[option])
    const templates = sources.filter((source) => source instanceof Template)
    if (templates.length < sources.length) {
      this.engine.reporter.warn(
        `a mutation over a WebSocket invalidated everything, because ${option} has a function ` +
          'and there is no request to call it with. Use templates, or invalidate in your resolvers.',
      )
      return option === 'invalidates' ? EVERYTHING : { ...invalidationOf({}), patterns: ['*'] }
    }
    const texts = (isComplete: boolean) => [
      ...new Set(
        templates
          .filter((one) => one.isComplete(NO_REQUEST) === isComplete)
          .map((one) => one.glob(NO_REQUEST)),
      ),
    ]
    const globs = texts(false)
    const patterns = globs.length > 0 ? [tagPattern(globs)] : []
    return { ...invalidationOf({ tags: texts(true) }), patterns }
  }
}
