import type {
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  onSendHookHandler,
  RouteOptions,
} from 'fastify'
import { textsIn, type WithSession } from '../../src/host/sessions.js'
import { handle } from '../../src/mount/handle.js'
import type { Mount } from '../../src/mount/mount.js'
import { stateOf } from '../../src/mount/request-state.js'
import { WriteInvalidator } from '../../src/mount/write/invalidator.js'
import { watchMethod } from '../../src/mount/write/method-override.js'
import { isWrite } from '../../src/rules/rule-set.js'
import type { Route } from '../../src/wire/exchange.js'
import { noteArrivals } from './arrival.js'
import { watchConstraints } from './constraints.js'
import { asHook, beforeHandler, type Dispatch } from './enter.js'
import { type Continuation, FastifyExchange } from './exchange.js'
import { checkMissed, routeIds } from './gaps.js'
import { prependOnSend } from './internals.js'
import { gateMissedWrites, lateRouteInfo } from './missed-writes.js'
import { RouteInfo, RouteLedger } from './route.js'

let registrations = 0

/** The mount that caches each route: the innermost one, whose `onRoute` hook runs last. */
const readers = new WeakMap<RouteOptions, Mount>()

const named = <Hook extends object>(name: string, hook: Hook) =>
  Object.defineProperty(hook, 'name', { value: name })

/** Hands a request to the cache, with what the caller knows of its route beyond Fastify. */
export type Entrance = (
  request: FastifyRequest,
  reply: FastifyReply,
  then: Continuation,
  known: Partial<Route>,
) => void

/**
 * Adds a mount's hooks to an app. In place of a `hook`, a function can say whether the route being
 * added is one that the caller hands over itself, through the returned function.
 */
export async function attach(
  app: FastifyInstance,
  mount: Mount,
  hook: 'preHandler' | 'onRequest' | (() => boolean),
): Promise<Entrance> {
  const slot = Symbol('herdless.exchange')
  app.decorateRequest(slot, null)
  const exchangeOf = (request: FastifyRequest) => (request as unknown as Slots)[slot]

  const info = Symbol('herdless.route')
  const infoOf = ({ routeOptions }: FastifyRequest) =>
    Reflect.get(routeOptions.config, info) as RouteInfo | undefined
  const start = (exchange: FastifyExchange) => {
    ;(exchange.request as unknown as Slots)[slot] = exchange
    handle(mount, exchange)
  }

  // Only hooks can override a method after the cache, and by default they all run before it.
  const proceeding = (request: FastifyRequest) => {
    const exchange = exchangeOf(request)
    if (exchange) watchMethod(mount, exchange)
  }

  const id = ++registrations
  const first: onSendHookHandler = (request, _, payload, done) => {
    const exchange = exchangeOf(request)
    if (exchange) exchange.firstOnSend(payload, (next) => done(null, next))
    else done()
  }
  const last: onSendHookHandler = (request, _, payload, done) => {
    done(null, exchangeOf(request)?.lastOnSend(payload))
  }
  named(`herdlessCapture${id}`, first)
  named(`herdlessFinish${id}`, last)

  noteArrivals(app, mount)
  // A session plugin that was registered earlier has loaded its session by now.
  app.addHook('onRequest', (request, _, done) => {
    if (mount.ruleSet.hasAudience && request.raw.headers.cookie)
      stateOf(request.raw).sessionTexts = textsIn((request as WithSession).session)
    done()
  })

  app.addHook('onError', (request, _, error, done) => {
    const exchange = exchangeOf(request)
    if (exchange) exchange.error = error
    done()
  })

  const earlier = routeIds(app)
  const routing = watchConstraints(app, mount)
  const lateInfoOf = lateRouteInfo(app, mount, routing)
  if ((earlier?.size !== 0 || typeof hook === 'function') && mount.engine.isEnabled)
    app.addHook(
      'onRequest',
      gateMissedWrites(mount, lateInfoOf, (request) => infoOf(request) !== undefined),
    )

  const ledger = new RouteLedger(app)
  app.addHook('onRoute', function (route) {
    appendOnSend(route, last)
    const twins = ledger.add(route)
    if (twins === undefined || (typeof hook === 'function' && !hook())) return
    const attachment = new RouteInfo(this, route, app.prefix, mount.ruleSet, routing, twins, ledger)
    route.config = Object.assign({ [info]: attachment }, route.config)
    if (typeof hook === 'function') return
    readers.set(route, mount)
    const enter: Dispatch = (request, reply, then) => {
      if (!isWrite(request.method) && readers.get(route) !== mount) return then.proceed()
      start(new FastifyExchange(request, reply, attachment, then))
    }
    if (hook === 'preHandler') route.handler = beforeHandler(route.handler, enter, exchangeOf)
    else {
      const lookUp = (attachment.lookUpHook = asHook(enter, proceeding))
      route.onRequest = [route.onRequest ?? [], lookUp].flat()
    }
  })

  if (typeof hook !== 'function')
    app.addHook('onReady', (done) => done(checkMissed(app, mount, earlier, first.name)))

  await prependOnSend(app, first)

  return (request, reply, then, known) => {
    const attachment = infoOf(request)
    if (attachment) return start(new FastifyExchange(request, reply, attachment, then, known))
    if (request.method === 'HEAD' || !mount.engine.isEnabled) return then.proceed()
    mount.engine.reporter.warn(
      `${request.routeOptions.url} cannot be cached, because a plugin has replaced its route's config. ` +
        'Have its onRoute hook add to the config instead.',
    )
    if (!isWrite(request.method)) return then.proceed()
    // A write needs none of the route's hooks, and must still invalidate what the caller names.
    const exchange = new FastifyExchange(request, reply, lateInfoOf(request), then, known)
    exchange.proceedGated(new WriteInvalidator(mount, exchange))
  }
}

type Slots = Record<symbol, FastifyExchange | null>

/** Keeps a hook last after later plugins add theirs. Fastify reads the list only at start-up. */
function appendOnSend(route: RouteOptions, hook: onSendHookHandler): void {
  let isReplaced = false
  const early: onSendHookHandler = function (request, reply, payload, done) {
    if (isReplaced) done()
    else hook.call(this, request, reply, payload, done)
  }
  route.onSend = [route.onSend ?? [], early].flat()
  queueMicrotask(() => {
    const hooks = [route.onSend ?? []].flat()
    // An agent has wrapped it, so it cannot be taken out, and passes the payload on instead.
    isReplaced = !hooks.includes(early)
    route.onSend = [...hooks.filter((one) => one !== early), hook]
  })
}
