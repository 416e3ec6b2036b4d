import { brotliDecompressSync, gunzipSync } from 'node:zlib'
import compression from 'compression'
import connect from 'connect'
import cookieParser from 'cookie-parser'
import cookieSession from 'cookie-session'
import cors from 'cors'
import { doubleCsrf } from 'csrf-csrf'
import expressSession from 'express-session'
import helmet from 'helmet'
import { httpCache } from 'herdless/express'
import { withCache } from 'herdless/node'
import { createProxyMiddleware } from 'http-proxy-middleware'
import * as i18nextHttp from 'i18next-http-middleware'
import jwt from 'jsonwebtoken'
import methodOverride from 'method-override'
import { Passport } from 'passport'
import { Strategy } from 'passport-local'
import { ambient, GUARDED, newTranslator, ORIGINS, SECRET, siteRoutes, TOKEN_KEY } from './site.js'

const userOf = (req, res) => req.user?.name ?? res.locals.user?.name

/** Passport asks for two methods that cookie-session lacks. They stay out of the cookie. */
function passportShim(req, res, next) {
  for (const name of ['regenerate', 'save'])
    Object.defineProperty(req.session, name, { value: (done) => done(), configurable: true })
  next()
}

const DECODERS = { gzip: gunzipSync, br: brotliDecompressSync }

/** Appends a line to every HTML body, however it is written, and whatever has compressed it. */
function footer(req, res, next) {
  const { writeHead, write, end } = res
  const chunks = []
  let hasEnded = false
  const passes = () =>
    hasEnded || res.statusCode === 304 || !/html/.test(res.getHeader('content-type'))
  res.writeHead = function (status, ...rest) {
    res.statusCode = status
    return passes() ? writeHead.call(this, status, ...rest) : this
  }
  res.write = function (chunk, ...rest) {
    if (passes()) return write.call(this, chunk, ...rest)
    chunks.push(Buffer.from(chunk))
    return true
  }
  res.end = function (chunk, ...rest) {
    if (passes()) return end.call(this, chunk, ...rest)
    // This lets the layers further in add their headers.
    res.writeHead(res.statusCode)
    hasEnded = true
    const sent = Buffer.concat([...chunks, Buffer.from(chunk ?? '')])
    const text = (sent.length > 0 && DECODERS[res.getHeader('content-encoding')]?.(sent)) || sent
    const body = `${text}<footer>${req.headers['x-theme']}</footer>`
    res.removeHeader('Content-Encoding')
    res.removeHeader('Transfer-Encoding')
    res.setHeader('Content-Length', Buffer.byteLength(body))
    res.setHeader('X-Footer', 'added')
    return end.call(this, Buffer.from(body))
  }
  next()
}

function layersFor(settings, passport, upstreamPort) {
  return {
    session: () =>
      settings.cookieSession
        ? [cookieSession({ name: 'sid', secret: SECRET }), passportShim]
        : expressSession({ name: 'sid', secret: SECRET, resave: false, saveUninitialized: false }),
    passport: () => passport.session(),
    jwt: () => (req, res, next) => {
      const token = req.get(settings.tokenHeader)?.replace('Bearer ', '')
      if (token) res.locals.user = jwt.verify(token, TOKEN_KEY)
      next()
    },
    guard: () => (req, res, next) =>
      GUARDED.includes(req.path) && !userOf(req, res)
        ? res.status(401).send('members only')
        : next(),
    ambient: () => (req, res, next) => ambient.run(userOf(req, res), next),
    csrf: () => [
      cookieParser(),
      doubleCsrf({
        getSecret: () => SECRET,
        getSessionIdentifier: () => 'one',
        cookieName: 'csrf',
        cookieOptions: { secure: false },
      }).doubleCsrfProtection,
    ],
    i18next: async () => i18nextHttp.handle(await newTranslator()),
    tenant: () => (req, res, next) => ((res.locals.tenant = req.get('X-Tenant')), next()),
    cors: () => cors({ origin: ORIGINS }),
    helmet: () => helmet(),
    compression: () => compression(),
    override: () => [
      methodOverride('X-HTTP-Method-Override'),
      methodOverride('_method', { methods: ['GET', 'POST'] }),
    ],
    footer: () => footer,
    proxy: () =>
      createProxyMiddleware({
        target: `http://127.0.0.1:${upstreamPort}`,
        pathFilter: '/upstream',
      }),
  }
}

function callerOf(req, res, { tokenHeader }) {
  return {
    token: () => req.get(tokenHeader),
    params: res.locals.params ?? req.params,
    user: () => userOf(req, res),
    tenant: () => res.locals.tenant ?? req.hostname,
    hello: () => req.t?.('hello') ?? req.acceptsLanguages('en', 'de', 'fr'),
    wantsJson: () => req.xhr || req.accepts('html', 'json') === 'json',
    csrfToken: () => req.csrfToken?.(),
    countVisit: () => req.session && (req.session.visits = (req.session.visits ?? 0) + 1),
    logOut: () =>
      new Promise((resolve) => (req.session && req.logout ? req.logout(resolve) : resolve())),
  }
}

/** A Connect app with Express's helpers on its requests, and routes that it matches by hand. */
function connectApp(express) {
  const { request, response } = express()
  const app = connect().use((req, res, next) => {
    const query = Object.fromEntries(new URL(req.url, 'http://app').searchParams)
    Object.defineProperty(req, 'query', { value: query })
    Object.assign(Object.setPrototypeOf(req, request), { res })
    Object.assign(Object.setPrototypeOf(res, response), { locals: {} })
    next()
  })
  for (const method of ['get', 'put', 'post', 'delete']) {
    app[method] = (path, ...handlers) => {
      const pattern = new RegExp(`^${path.replace(':id', '(?<id>\\d+)')}$`)
      const methods = [method, method === 'get' && 'head']
      for (const handler of handlers)
        app.use((req, res, next) => {
          const match = methods.includes(req.method.toLowerCase()) && pattern.exec(req.path)
          res.locals.params = match?.groups
          return match ? handler(req, res, next) : next()
        })
    }
  }
  return app
}

/**
 * Without `options`, the same stack has no cache. `options.outer` is for a second cache, before all
 * else. Resolves to a request listener.
 */
export async function expressStack({ express, front, isConnect }, stack, given, upstreamPort) {
  const { outer: second, ...options } = given ?? {}
  const passport = new Passport().use(new Strategy((name, password, done) => done(null, { name })))
  passport.serializeUser(({ name }, done) => done(null, name))
  passport.deserializeUser((name, done) => done(null, { name }))
  const layers = layersFor(stack.settings, passport, upstreamPort)

  const outer = isConnect ? connectApp(express) : express().set('env', 'test')
  const app = front ? express().set('env', 'test') : outer
  const add = async (to, name) => [await layers[name]()].flat().forEach((layer) => to.use(layer))
  if (second) outer.use(httpCache(second))
  for (const name of stack.before) await add(outer, name)
  if (front) {
    const listener = given ? withCache(app, options) : app
    outer.use((req, res) => listener(req, res))
  } else if (given) app.use(httpCache(options))
  for (const name of stack.after) await add(app, name)

  if ([...stack.before, ...stack.after].includes('passport'))
    app.post('/login', passport.authenticate('local'), (req, res) => res.send('welcome'))
  for (const [method, path, handler, allows] of siteRoutes()) {
    const guard = (req, res, next) =>
      allows(callerOf(req, res, stack.settings)) ? next() : res.status(403).send('forbidden')
    app[method.toLowerCase()](path, ...(allows ? [guard] : []), async (req, res) => {
      const [status, body, headers = {}] = await handler(callerOf(req, res, stack.settings))
      res.status(status).set(headers).send(body)
    })
  }
  // eslint-disable-next-line no-unused-vars -- Express knows an error handler by its four arguments.
  const onError = (error, req, res, next) => res.status(error.status ?? 500).send(error.message)
  for (const one of new Set([app, outer])) one.use(onError)
  return outer
}
