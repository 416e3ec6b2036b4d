import type { FastifyInstance, FastifyRequest, onSendHookHandler, RouteOptions } from 'fastify'
import { handle } from '../../src/mount/handle.js'
import { Mount } from '../../src/mount/request/mount.js'
import { watchMethod } from '../../src/mount/write/method-override.js'
import { invalid } from '../../src/options/check.js'
import { isWrite } from '../../src/rules/rule-set.js'
import { restoreEtagsEarly } from '../../src/wire/etag-suffix.js'
import { noteSession } from '../../src/wire/session-data.js'
import { noteArrivals } from './arrival.js'
import { FastifyExchange } from './exchange.js'
import { routeIds, routesMissed } from './gaps.js'
import { asHook, beforeHandler, type Dispatch } from './enter.js'
import { onSendHooksOf } from './internals.js'
import type { HttpCacheOptions } from './options.js'
import { RouteInfo, paramsOf } from './route.js'
import { guardEarlierSession, guardSession } from './session.js'

let registrations = 0

/** The mount that caches each route: the innermost one, whose `onRoute` hook runs last. */
const readers = new WeakMap<RouteOptions, Mount>()

const named = <Hook extends object>(name: string, hook: Hook) =>
  Object.defineProperty(hook, 'name', { value: name })

export async function register(app: FastifyInstance, given: HttpCacheOptions): Promise<void> {
  const { hook = 'preHandler', ...options } = given
  if (hook !== 'preHandler' && hook !== 'onRequest') {
    throw invalid('hook', hook, "Use 'preHandler' or 'onRequest'.")
  }
  const mount = new Mount(options, { emptyParams: true, mountParams: paramsOf(app.prefix) })
  // With logging off, Fastify's no-op logger has no `level`.
  if (app.log.level) mount.engine.reporter.useDefaultLogger(app.log)
  mount.ruleSet.mountPoint.check(app.prefix)
  app.decorate('httpCache', mount.cache)
  if (!given.cache) app.addHook('onClose', () => mount.cache.close())

  const slot = Symbol('herdless.exchange')
  app.decorateRequest(slot, null)
  const exchangeOf = (request: FastifyRequest) => (request as unknown as Slots)[slot]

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

  app.addHook('onSend', first)
  guardEarlierSession(app)
  noteArrivals(app, mount.engine)
  app.addHook('onRequest', (request, _, done) => {
    guardSession(request)
    if (mount.ruleSet.hasAudience && request.raw.headers.cookie) noteSession(request)
    // A request that came by HTTP/2 or `inject` still has the suffix here.
    restoreEtagsEarly(request.raw)
    done()
  })

  app.addHook('onError', (request, _, error, done) => {
    const exchange = exchangeOf(request)
    if (exchange) exchange.error = error
    done()
  })

  const earlier = routeIds(app)
  const getHandlers = new WeakSet<object>()
  app.addHook('onRoute', function (route) {
    route.onSend = [route.onSend ?? [], last].flat()
    // Keep our hook last after later plugins add theirs. Fastify reads the list only at start-up.
    queueMicrotask(() => {
      const hooks = [route.onSend ?? []].flat()
      if (hooks.includes(last)) route.onSend = [...hooks.filter((one) => one !== last), last]
    })
    if (!readsOwnEntry(route, getHandlers)) return
    const attachment = new RouteInfo(this, route, app.prefix, mount.ruleSet)
    readers.set(route, mount)
    const enter: Dispatch = (request, reply, then) => {
      if (!isWrite(request.method) && readers.get(route) !== mount) return then.proceed()
      const exchange = new FastifyExchange(request, reply, attachment, then)
      ;(request as unknown as Slots)[slot] = exchange
      handle(mount, exchange)
    }
    if (hook === 'preHandler') route.handler = beforeHandler(route.handler, enter, exchangeOf)
    else route.onRequest = [route.onRequest ?? [], asHook(enter, proceeding)].flat()
  })

  app.addHook('onReady', (done) => {
    const missed = routesMissed(app, earlier, first.name, last.name)
    if (missed.length === 0) return done()
    done(
      new Error(
        `herdless: these routes were added before the plugin had loaded: ${missed.join('; ')}. ` +
          'Use "await app.register(httpCache, options)" before adding routes.',
      ),
    )
  })

  await app.after()
  const hooks = onSendHooksOf(app)
  // Move our hook first. Remove it by position, because instrumentation may have wrapped it.
  hooks.pop()
  hooks.unshift(first)
}

type Slots = Record<symbol, FastifyExchange | null>

/** False for a HEAD route defined by the app, whose hooks may differ from the GET route's. */
function readsOwnEntry(route: RouteOptions, getHandlers: WeakSet<object>): boolean {
  const methods = [route.method].flat()
  if (methods.includes('GET')) getHandlers.add(route.handler)
  if (!methods.includes('HEAD') || methods.includes('GET')) return true
  return (
    (route as { isGeneratedHeadRoute?: boolean }).isGeneratedHeadRoute ??
    getHandlers.has(route.handler)
  )
}
