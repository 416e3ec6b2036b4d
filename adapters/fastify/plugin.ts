import type {
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
  onSendHookHandler,
  RouteHandlerMethod,
  RouteOptions,
} from 'fastify'
import { handle } from '../../src/mount/mount.js'
import { arrive } from '../../src/mount/passage.js'
import { Site } from '../../src/mount/site.js'
import { invalid } from '../../src/options/check.js'
import { isWrite } from '../../src/rules/rulebook.js'
import { FastifyExchange } from './exchange.js'
import { routesMissed } from './gaps.js'
import { onSendHooksOf } from './internals.js'
import type { HttpCacheOptions } from './options.js'
import { Attachment, paramsOf } from './route.js'

let registrations = 0

/** Of nested registrations, the innermost has a route's reads. Its `onRoute` hook runs last. */
const readers = new WeakMap<RouteOptions, Site>()

const named = <Hook extends object>(name: string, hook: Hook) =>
  Object.defineProperty(hook, 'name', { value: name })

export async function register(app: FastifyInstance, given: HttpCacheOptions): Promise<void> {
  const { hook = 'preHandler', ...options } = given
  if (hook !== 'preHandler' && hook !== 'onRequest') {
    throw invalid('hook', hook, "Use 'preHandler' or 'onRequest'.")
  }
  const site = new Site(options, { emptyParams: true, mountParams: paramsOf(app.prefix) })
  // Fastify's stand-in for no logger has no level.
  if (app.log.level) site.engine.reporter.logger ??= app.log
  app.decorate('httpCache', site.cache)
  if (!given.cache) app.addHook('onClose', () => site.cache.close())

  const slot = Symbol('herdless.exchange')
  app.decorateRequest(slot, null)
  const exchangeOf = (request: FastifyRequest) => (request as unknown as Slots)[slot]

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
  app.addHook('onRequest', (request, _, done) => {
    if (isWrite(request.method)) done()
    else arrive(site.engine, request.raw, done)
  })

  const getHandlers = new WeakSet<object>()
  app.addHook('onRoute', function (route) {
    route.onSend = [route.onSend ?? [], last].flat()
    if (!readsOwnEntry(route, getHandlers)) return
    const attachment = new Attachment(this, route, app.prefix, site.rulebook)
    readers.set(route, site)
    const enter: Enter = (request, reply, then) => {
      if (!isWrite(request.method) && readers.get(route) !== site) return then.proceed()
      const exchange = new FastifyExchange(request, reply, attachment, then)
      ;(request as unknown as Slots)[slot] = exchange
      handle(site, exchange)
    }
    if (hook === 'preHandler') route.handler = beforeHandler(route.handler, enter, exchangeOf)
    else route.onRequest = [route.onRequest ?? [], asHook(enter)].flat()
  })

  app.addHook('onReady', (done) => {
    const missed = routesMissed(app, first.name, last.name)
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
  hooks.unshift(...hooks.splice(hooks.indexOf(first), 1))
}

type Slots = Record<symbol, FastifyExchange | null>

type Enter = (
  request: FastifyRequest,
  reply: FastifyReply,
  then: { proceed(): void; sent(): void },
) => void

/** A HEAD route of the app's own may have other hooks than the GET route, so it is left alone. */
function readsOwnEntry(route: RouteOptions, getHandlers: WeakSet<object>): boolean {
  const methods = [route.method].flat()
  if (methods.includes('GET')) getHandlers.add(route.handler)
  if (!methods.includes('HEAD') || methods.includes('GET')) return true
  return (
    (route as { isGeneratedHeadRoute?: boolean }).isGeneratedHeadRoute ??
    getHandlers.has(route.handler)
  )
}

function asHook(enter: Enter): onRequestHookHandler {
  return (request, reply, done) => enter(request, reply, { proceed: done, sent() {} })
}

/** Wrapping the handler puts the look-up after every hook, even one that a later plugin adds. */
function beforeHandler(
  handler: RouteHandlerMethod,
  enter: Enter,
  exchangeOf: (request: FastifyRequest) => FastifyExchange | null | undefined,
): RouteHandlerMethod {
  return function herdless(request, reply) {
    const run = () => {
      const result: unknown = handler.call(this, request, reply)
      if (result instanceof Promise && request.method !== 'GET') {
        const handled = () => setImmediate(() => exchangeOf(request)?.handled())
        result.then(handled, handled)
      }
      return result
    }
    let step: (() => unknown) | undefined
    let settle: ((step: () => unknown) => void) | undefined
    const go = (next: () => unknown) => (settle ? settle(next) : void (step = next))
    enter(request, reply, { proceed: () => go(run), sent: () => go(() => undefined) })
    if (step) return step()
    // It waits. A handler that returns nothing will send later, and Fastify must not send for it.
    return new Promise((resolve, reject) => {
      settle = (next) => {
        try {
          const result = next()
          resolve(result === undefined ? reply : result)
        } catch (error) {
          // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- it is the handler's
          reject(error)
        }
      }
    })
  }
}
