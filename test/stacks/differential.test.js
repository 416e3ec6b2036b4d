// Builds random stacks of real middleware twice, with the cache and without, and sends both the same
// requests. STACKS=500 tries more of them, and STACK_SEED=7 repeats one.
//
// The stacks also run with `audience: 'auto'` and nothing else declared, in Connect, as minified
// bundles, and under OpenTelemetry's automatic instrumentation. The rules declare what cannot be
// observed, as docs/reference/inputs.md advises.
import { execFile } from 'node:child_process'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { isDeepStrictEqual, promisify } from 'node:util'
import { expect } from 'chai'
import { build } from 'esbuild'
import { recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { frameworks as plainFrameworks, listen, listenFastify } from '../support/frameworks.js'
import { oncePerRun } from '../support/once-per-run.js'
import { root } from '../support/process.js'
import { seeded } from '../support/random.js'
import { times, until } from '../support/wait.js'
import { Browser } from './browser.js'
import * as builders from './builders.js'
import { optionsFor, ORIGINS, tokenFor, upstream } from './site.js'

const { STACKS = 12, STACK_SEED } = process.env
const SEEDS = STACK_SEED ? [Number(STACK_SEED)] : times(Number(STACKS), (index) => index + 1)
const STRANGERS = 3
const STEPS = 40
// Most stacks may cache nothing for a caller with credentials, so the hit rate is that of these two.
// Under `auto` it is that of all the others.
const COOKIELESS = [0, 2]
const LEAST_HIT_RATE = 0.15

const LAYERS = [
  ...['session', 'passport', 'jwt', 'guard', 'csrf', 'i18next', 'tenant', 'cors', 'helmet'],
  ...['compression', 'override', 'footer', 'proxy', 'ambient'],
]

// Passport fails every request if the session comes after it, cache or no cache.
const ORDERED = [['session', 'passport']]

const require = createRequire(import.meta.url)
const here = (file) => fileURLToPath(new URL(file, import.meta.url))

async function minified() {
  const withAddon = require.resolve('@fastify/secure-session')
  const fill = (folder) =>
    build({
      entryPoints: [here('builders.js')],
      outfile: join(folder, 'app.cjs'),
      bundle: true,
      minify: true,
      platform: 'node',
      alias: { '@fastify/secure-session': withAddon },
      external: [withAddon],
      logLevel: 'error',
    })
  return require(join(await oncePerRun('minified-stacks', fill), 'app.cjs'))
}

const [express4, express5, fastify] = plainFrameworks
const frameworks = [
  ...plainFrameworks,
  { ...express5, name: 'Connect', isConnect: true, share: 0.5 },
  { ...express5, name: 'a minified bundle of Express', load: minified, share: 0.34 },
  { ...fastify, name: 'a minified bundle of Fastify', load: minified, share: 0.17 },
  ...[express4, express5, fastify].map((one) => ({
    ...one,
    name: `${one.name} with audience: 'auto'`,
    isAuto: true,
    share: 0.5,
  })),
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
    twoCaches: framework.kind === 'express' && !framework.isAuto && chance(0.3),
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
  ...['/about', '/welcome', '/format', '/moved', '/members', '/me', '/upstream', '/upstream/paid'],
  ...['/items', '/items/1', '/items/1', '/items/2', '/welcome?lng=de', '/form', '/visits'],
  ...['/ambient', '/admin', '/inside'],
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
    ['PUT', '/role'],
    ['POST', '/revoke'],
    ['PUT', item],
    ['DELETE', item],
    ['POST', item, { 'X-HTTP-Method-Override': 'PUT' }],
    ['GET', `${item}?_method=DELETE`],
  ])
  const checks = [item, '/items', '/me', pick(['/ambient', '/admin', '/inside'])].map((page) =>
    everyone.map((one) => [one, 'GET', page]),
  )
  return [[[who, 'GET', '/form']], [[who, ...write]], ...checks]
}

async function compare(framework, seed) {
  const random = seeded(seed * frameworks.length + frameworks.indexOf(framework))
  const stack = randomStack(random, framework)
  const callers = randomCallers(random, stack)
  const [clock, logger] = [manualClock(), recordingLogger()]
  const { createCache, engineOf, express, ...stacks } = (await framework.load?.()) ?? builders
  const caches = times(stack.settings.twoCaches ? 2 : 1, () => createCache({ clock, logger }))
  later(() => Promise.all(caches.map((cache) => cache.close())))
  const upstreamPort = await listen(upstream)
  const host = framework.load ? { ...framework, express } : framework
  const browsersFor = async (options) => {
    const port = await (framework.kind === 'fastify'
      ? listenFastify((await stacks.fastifyStack(stack, options, upstreamPort)).app)
      : listen(await stacks.expressStack(host, stack, options, upstreamPort)))
    return callers.map((caller) => new Browser(port, caller))
  }
  const [cache, second] = caches
  const allAfter = { ...stack, before: [], after: [...stack.before, ...stack.after] }
  const outer = second && { outer: { ...optionsFor(allAfter, express5), cache: second } }
  const [plain, cached] = [
    await browsersFor(),
    await browsersFor({ ...optionsFor(stack, framework), cache, ...outer }),
  ]

  let [reads, hits] = [0, 0]
  for (let step = 0; step < STEPS; step++) {
    for (const round of randomStep(random, callers)) {
      const play = (browsers) =>
        Promise.all(round.map(([who, ...rest]) => browsers[who].send(...rest)))
      const [expected, actual] = await Promise.all([play(plain), play(cached)])
      for (const [index, request] of round.entries()) {
        const [wanted, got] = [expected[index].answer, actual[index].answer]
        // Chai is slow for so many answers, so it only explains a failure.
        if (!(wanted.status < 500 && isDeepStrictEqual(got, wanted))) {
          const where = `step ${step}, ${JSON.stringify([request, stack])}`
          expect(wanted.status, where).to.be.below(500)
          expect(got, where).to.deep.equal(wanted)
        }
        const [who, method] = request
        if (method !== 'GET' || COOKIELESS.includes(who) === Boolean(framework.isAuto)) continue
        reads++
        if (actual[index].hit) hits++
      }
    }
    await until(() => caches.every((one) => engineOf(one).pendingWork === 0))
    if (random.chance(0.05)) clock.advance(70_000)
  }
  expect(logger.lines.filter(({ level }) => level === 'error')).to.deep.equal([])
  return hits / reads
}

describe('a random stack of real middleware answers the same with the cache as without', () => {
  for (const framework of frameworks) {
    describe(framework.name, () => {
      for (const seed of SEEDS.slice(0, Math.ceil(SEEDS.length * (framework.share ?? 1)))) {
        it(`seed ${seed}`, async () => {
          const rate = await compare(framework, seed)
          expect(rate, 'the hit rate').to.be.above(LEAST_HIT_RATE)
        })
      }
    })
  }

  it("under OpenTelemetry's automatic instrumentation", async () => {
    const mocha = [require.resolve('mocha/bin/mocha.js'), here('differential.test.js')]
    const chosen = ['--grep', "without (Express 5( with audience: 'auto')?|the front mount) seed"]
    const NODE_OPTIONS = `--import=${new URL('agent.js', import.meta.url)}`
    const env = { ...process.env, NODE_OPTIONS, STACKS: Math.ceil(STACKS / 12) }
    const args = [...mocha, ...chosen]
    const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: root, env })
    expect(stdout).to.match(/[1-9]\d* passing/)
    expect(stdout).to.match(/[1-9]\d* layers were traced/)
  })
})
