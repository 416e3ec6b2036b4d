// Builds random stacks of real middleware twice, with the cache and without, and sends both the same
// requests. STACKS=500 tries more of them, and STACK_SEED=7 repeats one.
import { expect } from 'chai'
import { createCache } from 'herdless'
import { engineOf } from '../../dist/src/cache.js'
import { recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { frameworks, listen } from '../support/frameworks.js'
import { seeded } from '../support/random.js'
import { times, until } from '../support/wait.js'
import { Browser } from './browser.js'
import { startExpress } from './express.js'
import { startFastify } from './fastify.js'
import { optionsFor, ORIGINS, tokenFor, upstream } from './site.js'

const { STACKS = 12, STACK_SEED } = process.env
const SEEDS = STACK_SEED ? [Number(STACK_SEED)] : times(Number(STACKS), (index) => index + 1)
const STRANGERS = 3
const STEPS = 40
// Most stacks may cache nothing for a caller with credentials, so the hit rate is that of these two.
const COOKIELESS = [0, 2]
const LEAST_HIT_RATE = 0.15

const LAYERS = [
  ...['session', 'passport', 'jwt', 'guard', 'csrf', 'i18next', 'tenant', 'cors', 'helmet'],
  ...['compression', 'override', 'footer', 'proxy'],
]

// No app would work with one of these the other way round, cache or no cache.
const ORDERED = [
  ['session', 'passport', 'jwt', 'guard'],
  ['compression', 'footer'],
  ['session', 'footer'],
  ['override', 'csrf'],
]

function randomStack({ chance, next, below, pick }, framework) {
  // Fastify routes before any hook runs, so it has no method override.
  const possible = LAYERS.filter((name) => name !== 'override' || framework.kind === 'express')
  let names = possible.filter(() => chance(0.7))
  if (!names.includes('session')) names = names.filter((name) => name !== 'passport')
  const ranks = new Map(names.map((name) => [name, next()]))
  names.sort((a, b) => ranks.get(a) - ranks.get(b))
  for (const group of ORDERED) {
    const inOrder = group.filter((name) => names.includes(name))
    names = names.map((name) => (group.includes(name) ? inOrder.shift() : name))
  }
  const flags = ['cookieSession', 'rolling', 'perUser', 'sessionCookies', 'trackingParams']
  const settings = {
    ...Object.fromEntries(flags.map((name) => [name, chance(0.5)])),
    foreground: chance(0.2),
    tokenHeader: pick(['Authorization', 'X-Access-Token']),
  }
  const place = below(names.length + 1)
  return { before: names.slice(0, place), after: names.slice(place), settings }
}

/** The first three are strangers for good. The others have a name, and may sign in or have a token. */
function randomCallers({ pick, chance }, { settings }) {
  return times(7, (index) => {
    const name = ['ann', 'bob', 'ann', 'cy'][index - STRANGERS]
    const headers = {
      Host: pick(['a.example', 'a.example', 'a.example', 'b.example']),
      'X-Tenant': pick(['acme', 'acme', 'globex']),
      'X-Theme': pick(['light', 'light', 'dark']),
      'Accept-Language': pick(['en', 'de', 'de', 'fr;q=0.9']),
      'Accept-Encoding': pick(['identity', 'gzip', 'br, gzip']),
      Accept: pick(['text/html', 'text/html', 'application/json']),
      'User-Agent': `browser ${index}`,
      ...(chance(0.3) && { Origin: pick(ORIGINS) }),
      ...(index >= 5 && { [settings.tokenHeader]: `Bearer ${tokenFor(name)}` }),
    }
    return { name, headers, cookies: index === 1 ? { _ga: 'GA1.1' } : {} }
  })
}

const PAGES = [
  ...['/about', '/welcome', '/format', '/moved', '/members', '/me', '/upstream'],
  ...['/items', '/items/1', '/items/1', '/items/2', '/welcome?lng=de', '/form', '/visits'],
]

/** A step is a list of rounds, and the requests of one round are sent at the same time. */
function randomStep({ pick, chance, below }, callers) {
  const everyone = [...callers.keys()]
  if (chance(0.7)) {
    const page = pick(PAGES)
    const request = (who) => {
      const tracked = chance(0.1) && !page.includes('?') ? `?utm_source=${below(9)}` : ''
      return [who, chance(0.05) ? 'HEAD' : 'GET', page + tracked]
    }
    // These pages give out cookies, after which a stranger would no longer be one.
    const visitors = ['/form', '/visits'].includes(page) ? everyone.slice(STRANGERS) : everyone
    return times(3, () => visitors.filter(() => chance(0.7)).map(request))
  }
  const who = STRANGERS + below(callers.length - STRANGERS)
  const item = `/items/${1 + below(2)}`
  const write = pick([
    ['POST', `/login?username=${callers[who].name}&password=a`],
    ['POST', `/login?username=${callers[who].name}&password=a`],
    [pick(['GET', 'POST']), '/logout'],
    ['PUT', '/motto'],
    ['PUT', item],
    ['DELETE', item],
    ['POST', item, { 'X-HTTP-Method-Override': 'PUT' }],
    ['GET', `${item}?_method=DELETE`],
  ])
  const checks = [item, '/items', '/me'].map((page) => everyone.map((one) => [one, 'GET', page]))
  return [[[who, 'GET', '/form']], [[who, ...write]], ...checks]
}

async function compare(framework, seed) {
  const random = seeded(seed * frameworks.length + frameworks.indexOf(framework))
  const stack = randomStack(random, framework)
  const callers = randomCallers(random, stack)
  const [clock, logger] = [manualClock(), recordingLogger()]
  const cache = createCache({ clock, logger })
  later(() => cache.close())
  const upstreamPort = await listen(upstream)
  const browsersFor = async (options) => {
    const port = await (framework.kind === 'fastify'
      ? startFastify(stack, options, upstreamPort)
      : startExpress(framework, stack, options, upstreamPort))
    return callers.map((caller) => new Browser(port, caller))
  }
  const [plain, cached] = [
    await browsersFor(),
    await browsersFor({ ...optionsFor(stack, framework), cache }),
  ]

  let [reads, hits] = [0, 0]
  for (let step = 0; step < STEPS; step++) {
    for (const round of randomStep(random, callers)) {
      const play = (browsers) =>
        Promise.all(round.map(([who, ...rest]) => browsers[who].send(...rest)))
      const [expected, actual] = await Promise.all([play(plain), play(cached)])
      for (const [index, request] of round.entries()) {
        const where = `step ${step}, ${JSON.stringify([request, stack])}`
        expect(expected[index].answer.status, where).to.be.below(500)
        expect(actual[index].answer, where).to.deep.equal(expected[index].answer)
        const [who, method] = request
        if (method !== 'GET' || !COOKIELESS.includes(who)) continue
        reads++
        if (actual[index].hit) hits++
      }
    }
    await until(() => engineOf(cache).pendingWork === 0)
    if (random.chance(0.05)) clock.advance(70_000)
  }
  expect(logger.lines.filter(({ level }) => level === 'error')).to.deep.equal([])
  return hits / reads
}

describe('a random stack of real middleware answers the same with the cache as without', () => {
  for (const framework of frameworks) {
    describe(framework.name, () => {
      for (const seed of SEEDS) {
        it(`seed ${seed}`, async () => {
          const rate = await compare(framework, seed)
          expect(rate, 'the hit rate').to.be.above(LEAST_HIT_RATE)
        })
      }
    })
  }
})
