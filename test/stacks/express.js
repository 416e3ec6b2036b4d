import compression from 'compression'
import cookieParser from 'cookie-parser'
import cookieSession from 'cookie-session'
import cors from 'cors'
import { doubleCsrf } from 'csrf-csrf'
import expressSession from 'express-session'
import helmet from 'helmet'
import { httpCache } from 'herdless/express'
import { withCache } from 'herdless/node'
import { createProxyMiddleware } from 'http-proxy-middleware'
import i18next from 'i18next'
import * as i18nextHttp from 'i18next-http-middleware'
import jwt from 'jsonwebtoken'
import methodOverride from 'method-override'
import { Passport } from 'passport'
import { Strategy } from 'passport-local'
import { listen } from '../support/frameworks.js'
import { ORIGINS, SECRET, siteRoutes, TRANSLATIONS } from './site.js'

const userOf = (req, res) => req.user?.name ?? res.locals.user?.name

/** Passport asks for two methods that cookie-session lacks. They stay out of the cookie. */
function passportShim(req, res, next) {
  for (const name of ['regenerate', 'save'])
    Object.defineProperty(req.session, name, { value: (done) => done(), configurable: true })
  next()
}

/** Appends a line to every HTML body, however it is written. */
function footer(req, res, next) {
  const { write, end } = res
  const chunks = []
  const isHtml = () => /html/.test(res.getHeader('content-type'))
  res.write = function (chunk, ...rest) {
    if (!isHtml()) return write.call(this, chunk, ...rest)
    chunks.push(Buffer.from(chunk))
    return true
  }
  res.end = function (chunk, ...rest) {
    if (!isHtml() || res.statusCode === 304) return end.call(this, chunk, ...rest)
    const line = `<footer>${req.headers['x-theme']}</footer>`
    const body = Buffer.concat([...chunks, Buffer.from(chunk ?? ''), Buffer.from(line)])
    res.setHeader('Content-Length', body.length)
    res.setHeader('X-Footer', 'added')
    return end.call(this, body)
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
      if (token) res.locals.user = jwt.verify(token, SECRET)
      next()
    },
    guard: () => (req, res, next) =>
      req.path === '/members' && !userOf(req, res) ? res.status(401).send('members only') : next(),
    csrf: () => [
      cookieParser(),
      doubleCsrf({
        getSecret: () => SECRET,
        getSessionIdentifier: () => 'one',
        cookieName: 'csrf',
        cookieOptions: { secure: false },
      }).doubleCsrfProtection,
    ],
    async i18next() {
      const instance = i18next.createInstance().use(i18nextHttp.LanguageDetector)
      await instance.init(structuredClone(TRANSLATIONS))
      return i18nextHttp.handle(instance)
    },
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

function callerOf(req, res) {
  return {
    params: req.params,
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

/** Without `options`, the same stack has no cache. Resolves to its port. */
export async function startExpress({ express, front }, stack, options, upstreamPort) {
  const passport = new Passport().use(new Strategy((name, password, done) => done(null, { name })))
  passport.serializeUser(({ name }, done) => done(null, name))
  passport.deserializeUser((name, done) => done(null, { name }))
  const layers = layersFor(stack.settings, passport, upstreamPort)

  const outer = express().set('env', 'test')
  const app = front ? express().set('env', 'test') : outer
  for (const name of stack.before) outer.use(await layers[name]())
  if (front) {
    const listener = options ? withCache(app, options) : app
    outer.use((req, res) => listener(req, res))
  } else if (options) app.use(httpCache(options))
  for (const name of stack.after) app.use(await layers[name]())

  if ([...stack.before, ...stack.after].includes('passport'))
    app.post('/login', passport.authenticate('local'), (req, res) => res.send('welcome'))
  for (const [method, path, handler] of siteRoutes()) {
    app[method.toLowerCase()](path, async (req, res) => {
      const [status, body, headers = {}] = await handler(callerOf(req, res))
      res.status(status).set(headers).send(body)
    })
  }
  // eslint-disable-next-line no-unused-vars -- Express knows an error handler by its four arguments.
  const onError = (error, req, res, next) => res.status(error.status ?? 500).send(error.message)
  for (const one of new Set([app, outer])) one.use(onError)
  return listen(outer)
}
