// The app that every stack serves. Each copy has data of its own, so two copies can be compared.
import { AsyncLocalStorage } from 'node:async_hooks'
import { createSecretKey } from 'node:crypto'
import i18next from 'i18next'
import { LanguageDetector } from 'i18next-http-middleware'
import jwt from 'jsonwebtoken'

export const SECRET = 's'.repeat(32)
// Given a string, jsonwebtoken first tries to parse it as a public key, which is slow to fail.
export const TOKEN_KEY = createSecretKey(SECRET, 'utf8')
export const tokenFor = (name) => jwt.sign({ name }, TOKEN_KEY, { noTimestamp: true })

const TRANSLATIONS = {
  fallbackLng: 'en',
  preload: ['en', 'de', 'fr'],
  showSupportNotice: false,
  resources: {
    en: { translation: { hello: 'Hello' } },
    de: { translation: { hello: 'Hallo' } },
    fr: { translation: { hello: 'Bonjour à vous' } },
  },
}

export async function newTranslator() {
  const instance = i18next.createInstance().use(LanguageDetector)
  await instance.init(structuredClone(TRANSLATIONS))
  // The middleware asks this for every request, and i18next makes a costly `Intl.Locale` to answer.
  return Object.assign(instance, { dir: () => 'ltr' })
}

export const ORIGINS = ['https://one.example', 'https://two.example']

export const GUARDED = ['/members', '/upstream/paid']

/** One layer keeps the user here, where no cache can see a handler look. */
export const ambient = new AsyncLocalStorage()

// This is long enough to be compressed.
const page = (...parts) => `<p>${parts.join(' | ')}</p>${'<hr>'.repeat(400)}`

/**
 * Each route is `[method, path, handler]`. A handler gets what the layers found out, as functions,
 * so that it depends only on what it asks for. It returns `[status, body, headers]`. A fourth member
 * is a guard on the route.
 */
export function siteRoutes() {
  const data = new Map()
  const [admins, revoked] = [new Set(['ann']), new Set()]
  const isAdmin = (caller) => admins.has(caller.user())
  let [version, mottos] = [0, 0]
  const item = (caller) => `${caller.tenant()}/${caller.params.id}`
  const members = (handler) => (caller) => (caller.user() ? handler(caller) : [401, 'sign in'])
  return [
    ['GET', '/about', () => [200, page('about')]],
    ['GET', '/welcome', (caller) => [200, page(caller.hello(), caller.user() ?? 'stranger')]],
    ['GET', '/format', (caller) => [200, caller.wantsJson() ? { a: 1 } : page('html')]],
    ['GET', '/moved', (caller) => [301, '', { Location: `/about?from=${caller.tenant()}` }]],
    ['GET', '/form', async (caller) => [200, page(`token=${await caller.csrfToken()};`)]],
    ['GET', '/members', (caller) => [200, page('members of', caller.tenant())]],
    [
      'GET',
      '/items/:id',
      (caller) =>
        data.get(item(caller)) === null
          ? [404, 'gone']
          : [200, page(caller.hello(), item(caller), data.get(item(caller)) ?? 'new')],
    ],
    ['GET', '/items', (caller) => [200, { tenant: caller.tenant(), changes: version }]],
    ['PUT', '/items/:id', (caller) => (data.set(item(caller), ++version), [200, 'saved'])],
    ['DELETE', '/items/:id', (caller) => (data.set(item(caller), null), version++, [200, 'gone'])],
    ['GET', '/me', members((caller) => [200, page(caller.user(), data.get(caller.user()))])],
    ['PUT', '/motto', members((caller) => (data.set(caller.user(), ++mottos), [200, 'saved']))],
    ['GET', '/ambient', () => [200, page(ambient.getStore() ?? 'stranger')]],
    ['GET', '/admin', (caller) => [200, page('for admins of', caller.tenant())], isAdmin],
    [
      'PUT',
      '/role',
      members(
        (caller) => (admins.delete(caller.user()) || admins.add(caller.user()), [200, 'saved']),
      ),
    ],
    [
      'GET',
      '/inside',
      (caller) =>
        !caller.token() || revoked.has(caller.token()) ? [401, 'no'] : [200, page('inside')],
    ],
    [
      'POST',
      '/revoke',
      (caller) => (revoked.delete(caller.token()) || revoked.add(caller.token()), [200, 'done']),
    ],
    ['GET', '/visits', (caller) => [200, page(caller.countVisit())]],
    ...['GET', 'POST'].map((method) => [
      method,
      '/logout',
      async (caller) => (await caller.logOut(), [200, 'bye']),
    ]),
  ]
}

/** A second server. A proxy hands it every header, so it has to say itself which ones it used. */
export function upstream(req, res) {
  res.setHeader('Content-Type', 'text/html')
  res.setHeader('Vary', 'Accept-Language')
  if (req.url.startsWith('/upstream/paid')) res.setHeader('Cache-Control', 'public, max-age=60')
  res.end(page('upstream', req.headers['accept-language']))
}

/** Nothing is declared about callers. The rules say only which data each write changes. */
const autoOptions = (settings) => ({
  ttl: '1m',
  staleWhileRevalidate: '1m',
  audience: 'auto',
  ...(settings.foreground && { refresh: 'foreground' }),
  ...(settings.trackingParams && { query: { ignore: ['utm_*'] } }),
  routes: {
    '/items': { tags: ['items'] },
    'PUT /items/:id': { invalidates: ['items'] },
    'DELETE /items/:id': { invalidates: ['items'] },
    '/me': { tags: ['mottos'] },
    'PUT /motto': { invalidates: ['mottos'] },
  },
})

/** The cache's options for a stack, as the docs advise for where its layers stand. */
export function optionsFor(stack, framework) {
  const { settings } = stack
  if (framework.isAuto) return autoOptions(settings)
  // In Fastify every hook runs before the look-up, whenever it was added.
  const allFirst = framework.kind === 'fastify'
  const before = allFirst ? [...stack.before, ...stack.after] : stack.before
  const after = allFirst ? [] : stack.after
  const signsInFirst = !after.some((name) => ['session', 'passport', 'jwt'].includes(name))
  const perUser = settings.perUser && signsInFirst
  const user = (req, res) => req.user?.name ?? res.locals?.user?.name
  const personal = perUser ? { user, tags: ['user:{user}'] } : {}
  return {
    ttl: '1m',
    staleWhileRevalidate: '1m',
    ...(settings.foreground && { refresh: 'foreground' }),
    ...(settings.sessionCookies && { sessionCookies: ['sid*', 'csrf'] }),
    ...(settings.trackingParams && { query: { ignore: ['utm_*'] } }),
    // What a layer before the cache reads cannot be observed.
    ...(before.includes('tenant') && { vary: ['X-Tenant'] }),
    routes: {
      '/items': { tags: ['items'] },
      'PUT /items/:id': { invalidates: ['items'] },
      'DELETE /items/:id': { invalidates: ['items'] },
      // A guard after the cache has to be noticed.
      '/members': { shared: true },
      // The front mount takes the upstream at its word, as a CDN would.
      ...(framework.front && after.includes('guard') && { '/upstream/paid': false }),
      '/me': personal,
      'PUT /motto': perUser ? { user, invalidates: ['user:{user}'] } : {},
      ...(perUser && {
        '/welcome': { user },
        '/visits': { user },
        '/logout': { user },
        '/form': { user },
      }),
    },
  }
}
