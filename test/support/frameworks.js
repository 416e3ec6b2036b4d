// One way to write an app that runs on each framework, through that framework's own API.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { pipeline, Readable } from 'node:stream'
import express5 from 'express'
import express4 from 'express4'
import fastify from 'fastify'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { withCache } from 'herdless/node'
import { later } from './cleanup.js'

export async function listen(listener) {
  const server = createServer(listener).listen({ port: 0, host: '127.0.0.1', backlog: 2048 })
  await once(server, 'listening')
  later(() => {
    server.closeAllConnections()
    return once(server.close(), 'close')
  })
  return server.address().port
}

export async function listenFastify(app) {
  later(() => app.close())
  await app.listen({ port: 0, host: '127.0.0.1', backlog: 2048 })
  return app.server.address().port
}

/** The front mount has no mount point, so its patterns are whole. */
function prefixed(options, prefixes) {
  if (!prefixes || !options.routes) return options
  const rules = Object.entries(options.routes)
  const whole = prefixes.flatMap((prefix) =>
    rules.map(([name, rule]) => [name.replace('/', `${prefix}/`), rule]),
  )
  return { ...options, routes: Object.fromEntries(whole) }
}

/** With `front`, the cache is `withCache` round the app, and the layers before it are round that. */
export function onExpress(name, express, front) {
  const context = (req, res) => ({
    req,
    res,
    raw: res,
    status: (status) => void res.status(status),
    header: (field, value) => void res.setHeader(field, value),
    append: (field, value) => void res.append(field, value),
    takeOver: () => res,
  })
  const respond = (res, body) => {
    if (body instanceof ReadableStream) body = Readable.fromWeb(body)
    if (body instanceof Readable) pipeline(body, res, () => {})
    else res.send(body)
  }
  const wrap = (step) => async (req, res, next) => {
    try {
      const body = await step(context(req, res))
      if (body !== undefined) respond(res, body)
      return body
    } catch (error) {
      next(error)
      return null
    }
  }
  const layer = (step) => async (req, res, next) => {
    if ((await wrap(step)(req, res, next)) === undefined) next()
  }
  return {
    name,
    kind: 'express',
    front,
    express,
    async start({ options, handlers, before, after, use, useAfter, prefixes, onRequest }) {
      const outer = express().set('env', 'test')
      outer.use((req, res, next) => (onRequest(), next()))
      await use?.express(outer)
      for (const step of before) outer.use(layer(step))
      const app = front ? express().set('env', 'test') : outer
      const router = prefixes ? express.Router() : app
      const mount = front ? withCache(app, prefixed(options, prefixes)) : middleware(options)
      if (!front) router.use(mount)
      await useAfter?.express(router)
      for (const step of after) router.use(layer(step))
      for (const [method, path, handler] of handlers) {
        const native = express !== express4 ? path.replace(/\*$/, '*rest') : path
        router[method.toLowerCase()](native, wrap(handler))
      }
      for (const prefix of prefixes ?? []) app.use(prefix, router)
      // Most tests have no such layers, and run on the bare server.
      const bare = (req, res) => (onRequest(), mount(req, res))
      const listener = !front
        ? app
        : use || before.length > 0
          ? outer.use((req, res) => mount(req, res))
          : bare
      return { port: await listen(listener), cache: mount.cache }
    },
  }
}

const onFastify = {
  name: 'Fastify',
  kind: 'fastify',
  async start({ options, handlers, before, after, use, useAfter, prefixes, settings, onRequest }) {
    const context = (req, reply) => ({
      req,
      res: reply,
      raw: reply.raw,
      status: (status) => void reply.code(status),
      header: (field, value) => void reply.header(field, value),
      append: (field, value) =>
        void reply.header(field, [reply.getHeader(field) ?? [], value].flat()),
      takeOver: () => reply.hijack().raw,
    })
    const hook = (step) => async (req, reply) => {
      const body = await step(context(req, reply))
      if (body !== undefined) return reply.send(body)
    }
    const app = fastify({ forceCloseConnections: true, ...settings })
    await use?.fastify(app)
    for (const step of [onRequest, ...before]) app.addHook('onRequest', hook(step))
    let cache
    const fill = async (scope) => {
      await scope.register(plugin, options)
      cache = scope.httpCache
      await useAfter?.fastify(scope)
      for (const step of after) scope.addHook('preHandler', hook(step))
      for (const [method, url, handler] of handlers) {
        scope.route({
          method,
          url,
          handler: async (req, reply) => (await handler(context(req, reply))) ?? reply,
        })
      }
    }
    if (!prefixes) await fill(app)
    for (const prefix of prefixes ?? []) await app.register(fill, { prefix })
    return { port: await listenFastify(app), cache }
  },
}

export const expresses = [onExpress('Express 4', express4), onExpress('Express 5', express5)]
export const frameworks = [...expresses, onFastify, onExpress('the front mount', express5, true)]
