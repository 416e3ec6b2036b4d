import { createCache, memoryStore } from 'herdless'
import { withCache } from 'herdless/node'
import { seeded } from '../support/random.js'
import { sendInProcess } from '../support/socketless.js'
import { appFor, ROUTES } from './app.js'
import { HANDLER_TIMEOUT, Judge } from './judge.js'
import { LEASE, SimulatedStore } from './store.js'
import { World } from './world.js'

const FAULTS = [
  'aborts',
  'failures',
  'slowHandlers',
  'evictions',
  'pauses',
  'partitions',
  'flaky',
  'deaf',
  'skew',
  'suspensions',
  'slowLinks',
]
const SETTINGS = ['versions', 'offlineTtl', 'runLimit']
const STEPS = 45
const LONGEST_REQUEST = 60_000
const LONGEST_RECOVERY = 10_000

// A process follows runs only once it has used a value. Without this, a history would play
// differently as the first in a process, and could not be replayed from its seed.
await createCache().get('any')

function startNode(name, scene) {
  const { world, random, faults, store, judge } = scene
  const node = { name, pausedUntil: -1, deaf: faults.deaf && random.chance(0.5) }
  if (faults.versions) node.version = random.pick(['one', 'two'])
  if (faults.offlineTtl) node.offlineTtl = 2 * LEASE
  if (faults.runLimit) node.limit = 1 + random.below(3)
  node.clock = world.clockOf(node, faults.skew ? random.pick([0, 40, -5000, 60_000]) : 0)
  const near = random.chance(0.8) ? [memoryStore({ maxEntries: faults.evictions ? 4 : 1000 })] : []
  const error = ({ event }, message) => event === 'callback.error' && judge.break(4, message)
  const logger = {
    isLevelEnabled: (level) => level === 'error',
    debug() {},
    info() {},
    warn() {},
    error,
  }
  node.cache = createCache({
    clock: node.clock,
    metrics: false,
    logger,
    store: [...near, store.storeFor(node)],
    breaker: { maxBackoff: '400ms' },
    version: node.version,
    maxConcurrentRuns: node.limit && {
      limit: node.limit,
      queue: random.below(5),
      timeout: '800ms',
    },
  })
  const { listener, value } = appFor(node, scene)
  const options = {
    cache: node.cache,
    routes: ROUTES,
    handlerTimeout: `${HANDLER_TIMEOUT}ms`,
    encodings: false,
    ignoreHeaders: ['x-request'],
  }
  return Object.assign(node, { value, listener: withCache(listener, options) })
}

/** What can happen next, each at one process. */
function stepsOf({ world, random, faults, store, judge }, nodes) {
  const item = () => random.pick(['1', '1', '2'])

  function read(
    node,
    url = `/${random.pick(['page', 'page', 'me', 'late', 'deep', 'calm'])}/${item()}`,
    alone = false,
  ) {
    const users = url.startsWith('/me/')
      ? ['ada', 'bob']
      : url.startsWith('/page/')
        ? [undefined, undefined, undefined, 'ada', 'bob']
        : [undefined]
    const request = judge.asked(node, url, {
      user: random.pick(users),
      language: random.pick(['de', 'de', 'fr']),
      alone,
    })
    const headers = {
      'x-request': request.id,
      'x-language': request.language,
      ...(request.user && { cookie: request.user }),
    }
    const leave = sendInProcess(node.listener, { url, headers }, (response) =>
      judge.answered(request, response),
    )
    if (faults.aborts && !url.startsWith('/calm/') && random.chance(0.15))
      world.after(random.below(200), () => ((request.left = true), leave()), node)
  }

  function value(node) {
    const id = item()
    const request = judge.asked(node, `/value/${id}`, {})
    const answer = (status, body) => judge.answered(request, { status, body, headers: {} })
    node.value(id).then(
      (body) => answer(200, body),
      (error) => answer(error.status ?? 500, error.message),
    )
  }

  function write(node) {
    const id = item()
    let done, since
    const committed = () => ([done, since] = [judge.changing(node, id), world.time])
    sendInProcess(
      node.listener,
      { method: 'PUT', url: `/items/${id}`, headers: { committed } },
      (response) => {
        if (response?.status !== 200) return judge.break(4, 'a write failed')
        judge.wrote(node, since)
        // A client cannot tell whether a process that is cut off got through.
        done(!node.troubled)
      },
    )
  }

  function invalidate(node) {
    const id = item()
    const how = random.pick(['tags', 'tags', 'pattern', 'soft', 'clear'])
    if (how === 'soft') return void node.cache.invalidate({ tags: [`item:${id}`], soft: true })
    if (how !== 'tags') judge.disturbed = true
    const done = judge.changing(node, how === 'clear' ? undefined : id)
    const targets = how === 'tags' ? { tags: [`item:${id}`] } : { pattern: `/*/${id}` }
    ;(how === 'clear' ? node.cache.clear() : node.cache.invalidate(targets)).then(({ confirmed }) =>
      done(confirmed),
    )
  }

  const fault = (name, action) =>
    faults[name]
      ? [(node) => ((judge.disturbed = true), judge.log?.(`${node.name}: ${name}`), action(node))]
      : []
  /** Often with an entry in memory before it, a write elsewhere during it, and a read at its end. */
  const absence = (begin) => (node) => {
    const [ms, delay, url] = [
      random.below(2500),
      random.below(200),
      `/${random.pick(['page', 'late', 'deep'])}/1`,
    ]
    world.after(delay, () => begin(node, ms))
    if (random.chance(0.4)) return
    read(node, url)
    const other = random.pick(nodes)
    world.after(delay + random.below(100), () => write(other), other)
    world.after(delay + random.pick([ms, random.below(ms)]), () => read(node, url), node)
  }
  const common = [read, read, read, read, read, read, value, value, write, write, invalidate].map(
    (step) => (node) => step(node),
  )
  const all = [
    ...common,
    (node) => read(node, `/calm/alone-${world.moment()}`, !node.limit),
    ...fault('evictions', () => store.evict(random.chance(0.15))),
    ...fault(
      'pauses',
      absence((node, ms) => world.pause(node, ms)),
    ),
    ...fault(
      'suspensions',
      absence((node, ms) => world.pause(node, ms, true)),
    ),
    ...fault(
      'slowLinks',
      absence((node, ms) => {
        node.roundTrip = random.pick([80, 300, 700])
        world.after(ms, () => (node.roundTrip = 0))
      }),
    ),
    ...fault(
      'partitions',
      absence((node, ms) => ((node.cutOff = true), world.after(ms, () => (node.cutOff = false)))),
    ),
  ]
  return { all, read }
}

async function play(scene) {
  const { world, random, faults, judge } = scene
  const nodes = ['A', 'B', 'C'].slice(random.below(2)).map((name) => startNode(name, scene))
  const steps = stepsOf(scene, nodes)
  const run = (ms, isDone = () => false) =>
    judge.broken ?? world.run(ms, () => judge.broken || isDone())
  async function settle() {
    if (judge.open.size > 0) await run(LONGEST_REQUEST, () => judge.open.size === 0)
    if (judge.open.size > 0)
      judge.break(4, `requests ${[...judge.open.keys()]} were never answered`)
  }

  await run(random.pick([0, 60, 60]))
  for (const node of nodes) node.flaky = faults.flaky && random.chance(0.5)
  // A process that joins has missed everything, so a run from before that does not count.
  judge.disturbed = world.time === 0 || nodes.some(({ flaky }) => flaky)
  let at = 0
  for (let step = 0; step < STEPS; step++) {
    const [node, action] = [random.pick(nodes), random.pick(steps.all)]
    world.after((at += random.below(random.pick([1, 4, 40, 40, 700]))), () => action(node), node)
  }
  await run(at + 201)

  // Once the faults are over, all is as it should be again.
  for (const node of nodes) node.flaky = false
  await settle()
  if (judge.disturbed)
    await run(Math.max(world.time, ...nodes.map((node) => node.pausedUntil)) - world.time + 4500)
  await settle()
  const isWell = (node) =>
    !node.cutOff &&
    !node.roundTrip &&
    node.pausedUntil <= world.time - LEASE &&
    (!node.troubled || node.cache.health().status === 'ok')
  for (let waited = 0; !judge.broken && !nodes.every(isWell); waited += LEASE) {
    if (waited >= LONGEST_RECOVERY) judge.break(2, 'a process did not recover after the faults')
    await run(LEASE)
  }
  // A process that has just recovered sent its backlog, which a deaf one reads at its next renewal.
  if (faults.deaf) await run(LEASE)
  if (judge.broken) return
  if (faults.runLimit) {
    // No slot may have been lost, so each process starts as many runs at once as its limit allows.
    while (!judge.broken && judge.runs.some(({ running }) => running)) await run(LEASE)
    await run(HANDLER_TIMEOUT)
    for (const node of nodes) {
      for (let slot = 0; slot < node.limit; slot++)
        world.after(0, () => steps.read(node, `/calm/alone-${world.moment()}`, true), node)
    }
    await run(1)
    await settle()
  }
  for (const node of [...nodes, ...nodes])
    world.after(random.below(5), () => steps.read(node, '/calm/last'), node)
  await run(5)
  await settle()
  const runs = judge.runs.filter(({ url }) => url === '/calm/last').length
  judge.seen.herds = 1
  if (runs !== new Set(nodes.map(({ version }) => version)).size)
    judge.break(2, `a herd after the faults had ${runs} runs`)
}

/** One history. Gives its judge, whose `broken` says what went wrong, if anything did. */
export async function simulate(seed, log) {
  const [world, random] = [new World(), seeded(seed)]
  // Each has only some of the faults, since one can hide what another would show.
  const faults = Object.fromEntries(
    [...FAULTS, ...SETTINGS].map((name) => [name, random.chance(0.35)]),
  )
  const judge = new Judge(
    world,
    log && ((line) => log(`${String(world.time).padStart(6)} ${line}`)),
  )
  log?.(
    `Faults: ${Object.keys(faults)
      .filter((name) => faults[name])
      .join(', ')}`,
  )
  const { random: original } = Math
  Math.random = random.next
  try {
    await play({ world, random, faults, judge, store: new SimulatedStore(world, random) })
  } finally {
    Math.random = original
  }
  return judge
}
