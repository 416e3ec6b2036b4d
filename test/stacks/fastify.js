import accepts from '@fastify/accepts'
import compress from '@fastify/compress'
import cookie from '@fastify/cookie'
import cors from '@fastify/cors'
import csrf from '@fastify/csrf-protection'
import helmet from '@fastify/helmet'
import jwt from '@fastify/jwt'
import { Authenticator } from '@fastify/passport'
import replyFrom from '@fastify/reply-from'
import secureSession from '@fastify/secure-session'
import session from '@fastify/session'
import fastify from 'fastify'
import { httpCache } from 'herdless/fastify'
import * as i18nextHttp from 'i18next-http-middleware'
import { Strategy } from 'passport-local'
import { ambient, GUARDED, newTranslator, ORIGINS, SECRET, siteRoutes } from './site.js'

const userOf = (req, reply) => req.user?.name ?? reply.locals?.user?.name

function layersFor(app, settings, passport, upstreamPort) {
  return {
    session: () =>
      settings.cookieSession
        ? app.register(secureSession, {
            cookieName: 'sid',
            key: Buffer.from(SECRET),
            cookie: { path: '/' },
          })
        : app.register(session, {
            cookieName: 'sid',
            secret: SECRET,
            cookie: { secure: false },
            saveUninitialized: false,
            rolling: settings.rolling,
          }),
    passport: () => app.register(passport.initialize()).register(passport.secureSession()),
    async jwt() {
      await app.register(jwt, { secret: SECRET, decoratorName: 'claims' })
      app.addHook('preHandler', async (req, reply) => {
        const token = req.headers[settings.tokenHeader.toLowerCase()]?.replace('Bearer ', '')
        if (token) reply.locals = { user: app.jwt.verify(token) }
      })
    },
    guard: () =>
      app.addHook('preHandler', async (req, reply) => {
        if (GUARDED.includes(req.routeOptions.url) && !userOf(req, reply))
          return reply.code(401).send('members only')
      }),
    ambient: () =>
      app.addHook('preHandler', (req, reply, done) => ambient.run(userOf(req, reply), done)),
    async csrf() {
      await app.register(csrf, { cookieKey: 'csrf' })
      app.addHook('preHandler', (req, reply, done) =>
        ['GET', 'HEAD'].includes(req.method) ? done() : app.csrfProtection(req, reply, done),
      )
    },
    async i18next() {
      await app.register(i18nextHttp.plugin, { i18next: await newTranslator() })
    },
    tenant: () =>
      app.addHook('onRequest', async (req) => void (req.tenant = req.headers['x-tenant'])),
    cors: () => app.register(cors, { origin: ORIGINS }),
    helmet: () => app.register(helmet),
    compression: () => app.register(compress),
    footer: () =>
      app.addHook('onSend', async (req, reply, body) => {
        if (typeof body !== 'string' || !/html/.test(reply.getHeader('content-type'))) return body
        reply.header('X-Footer', 'added')
        return `${body}<footer>${req.headers['x-theme']}</footer>`
      }),
    proxy: () => app.register(replyFrom, { base: `http://127.0.0.1:${upstreamPort}` }),
  }
}

function callerOf(req, reply, { tokenHeader }) {
  const countVisit = () => {
    req.session.set('visits', (req.session.get('visits') ?? 0) + 1)
    return req.session.get('visits')
  }
  return {
    params: req.params,
    token: () => req.headers[tokenHeader.toLowerCase()],
    user: () => userOf(req, reply),
    tenant: () => req.tenant ?? req.hostname,
    hello: () => req.t?.('hello') ?? req.language(['en', 'de', 'fr']),
    wantsJson: () => req.type(['html', 'json']) === 'json',
    csrfToken: () => reply.generateCsrf?.(),
    countVisit: () => req.session && countVisit(),
    logOut: () => req.logOut?.(),
  }
}

/** Without `options`, the same stack has no cache. */
export async function fastifyStack(stack, options, upstreamPort) {
  const passport = new Authenticator()
  passport.use('local', new Strategy((name, password, done) => done(null, { name })))
  passport.registerUserSerializer(async ({ name }) => name)
  passport.registerUserDeserializer(async (name) => ({ name }))

  const app = fastify({ forceCloseConnections: true })
  const layers = layersFor(app, stack.settings, passport, upstreamPort)
  const names = [...stack.before, ...stack.after]
  await app.register(cookie)
  await app.register(accepts)
  for (const name of stack.before) await layers[name]()
  if (options) await app.register(httpCache, options)
  for (const name of stack.after) await layers[name]()

  if (names.includes('passport'))
    app.post('/login', { preValidation: passport.authenticate('local') }, async () => 'welcome')
  if (names.includes('proxy'))
    for (const path of ['/upstream', '/upstream/paid']) app.get(path, (req, reply) => reply.from())
  for (const [method, url, handle, allows] of siteRoutes()) {
    const handler = async (req, reply) => {
      const [status, body, headers = {}] = await handle(callerOf(req, reply, stack.settings))
      if (typeof body === 'string') reply.type('text/html; charset=utf-8')
      return reply.code(status).headers(headers).send(body)
    }
    const guard = async (req, reply) =>
      allows(callerOf(req, reply, stack.settings)) ? undefined : reply.code(403).send('forbidden')
    app.route({ method, url, handler, preHandler: allows ? [guard] : [] })
  }
  return { app }
}
