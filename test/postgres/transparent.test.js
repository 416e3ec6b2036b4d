// One random script runs with and without tracking, and the app must see the same in both.
import { expect } from 'chai'
import { trackPostgres } from 'herdless/postgres'
import { manualClock } from '../support/clock.js'
import { startProxy } from '../support/proxy.js'
import { seeded } from '../support/random.js'
import { describeWithRedis } from '../support/redis.js'
import { describeEachPostgres, newDatabase } from '../support/servers.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { newPool, SHOP } from '../support/tracked.js'
import { gate, until } from '../support/wait.js'

// No other timer of the cache has this length, so the test can tell when a commit begins to wait.
const CONFIRM_MS = 7

const WRITES = [
  ['UPDATE products SET price = price + 1 WHERE id = $1 RETURNING *', [1]],
  ['INSERT INTO products (brand_id, price) VALUES ($1, 5) RETURNING id', [2]],
  ['UPDATE products SET price = price + 1 WHERE id = 2; SELECT sum(price) FROM products'],
  ["DO $$ BEGIN RAISE NOTICE 'hello'; END $$"],
]
const QUERIES = [
  ...WRITES,
  ['SELECT * FROM products ORDER BY id'],
  ['SELECT * FROM products WHERE id = $1', [2]],
  ['DELETE FROM products WHERE id = 0'],
  ['DROP TABLE IF EXISTS absent'],
  ["LISTEN news; NOTIFY news, 'hello'"],
]
const MISTAKES = [
  ['SELEKT'],
  ['SELECT * FROM absent'],
  ['INSERT INTO brands VALUES ($1)', [1]],
  ['UPDATE products SET price = 0; COMMIT; SELECT 1 / 0'],
]
/** Another connection has this table locked throughout, so the write ends only as the script says. */
const BLOCKED = 'INSERT INTO locked VALUES (1)'
const WAITERS = "FROM pg_locks WHERE NOT granted AND relation = 'locked'::regclass"
const HERE = 'database = (SELECT oid FROM pg_database WHERE datname = current_database())'

const describeError = (error) => [error.constructor.name, error.code, error.message]
const describeResult = (result) =>
  [result].flat().map(({ command, rowCount, rows }) => ({ command, rowCount, rows }))

/** Each is given the app, and the pool or a client of it. */
const STEPS = {
  async queries({ send, random }, on) {
    for (let n = 0; n < 3; n++) await send(on, ...random.pick(QUERIES))
  },
  mistake: ({ send, random }, on) => send(on, ...random.pick(MISTAKES)),
  async cancelled({ send, signal }, on) {
    await Promise.all([send(on, BLOCKED), signal('cancel')])
  },
  async terminated({ send, signal, ended }, on) {
    await Promise.all([send(on, BLOCKED), signal('terminate')])
    await ended()
  },
  async cut({ send, blocked, relay, ended }, on) {
    await Promise.all([send(on, BLOCKED), blocked().then(() => relay.cut())])
    await ended()
  },
  async query_timeout({ send, signal, pool }, on) {
    await send(on, { text: BLOCKED, query_timeout: 10 })
    // The server still works on it, even where the pool has dropped the client.
    await signal(on === pool ? 'terminate' : 'cancel')
  },
  statement_timeout: ({ send }, on) => send(on, `SET LOCAL statement_timeout = 10; ${BLOCKED}`),
  async 'terminated while the result is held'({ send, random, pool, killWhenAnswered, log }, on) {
    const write = random.pick(WRITES)
    // The answer of `pool.query` is meant to come after the events of the client that it gave back.
    const seen = on === pool ? [] : log
    await killWhenAnswered(() => send(on, write[0], write[1], seen))
    if (seen !== log) log.push(...seen)
  },
}

const CLIENT_STEPS = {
  async transaction({ send, random }, client) {
    await send(client, 'BEGIN')
    await send(client, ...random.pick(WRITES))
    await send(client, ...random.pick(random.chance(0.3) ? MISTAKES : QUERIES))
    await send(client, random.chance(0.8) ? 'COMMIT' : 'ROLLBACK')
  },
  'a query behind a write': ({ send, random }, client) =>
    Promise.all([WRITES, QUERIES].map((list) => send(client, ...random.pick(list)))),
  'a mistake behind a write': ({ send, random }, client) =>
    Promise.all([WRITES, MISTAKES].map((list) => send(client, ...random.pick(list)))),
  async 'a commit that is terminated while held'({ send, random, killWhenAnswered }, client) {
    await send(client, 'BEGIN')
    await send(client, ...WRITES[random.below(2)])
    await killWhenAnswered(() => send(client, 'COMMIT'))
  },
}

/** Every step on the pool and on a client, with each state of Redis, in the seed's order. */
function scriptOf(random) {
  const steps = [
    ...Object.entries(STEPS).map(([name, step]) => ({ name, step, isHeld: false })),
    ...Object.entries({ ...STEPS, ...CLIENT_STEPS }).map(([name, step]) => ({
      name,
      step,
      isHeld: true,
    })),
  ]
  return steps
    .flatMap((one) => [random.pick(['fast', 'slow']), 'frozen'].map((redis) => ({ ...one, redis })))
    .map((one) => ({ ...one, order: random.next() }))
    .sort((a, b) => a.order - b.order)
}

/** Writes the events of a pool and its clients to `log`. */
function record(pool, log) {
  const state = { client: undefined, open: 0, isHeld: false }
  pool.on('connect', (client) => {
    state.client = client
    state.open++
    // A server sends an error and its readiness apart, so even untracked that `drain` has no fixed place.
    let hasFailed = false
    client.connection.on('errorMessage', ({ severity }) => (hasFailed = severity === 'ERROR'))
    client.connection.on('commandComplete', () => (hasFailed = false))
    client.on('drain', () => state.isHeld && !hasFailed && log.push(['client drain']))
    client.on('notice', ({ message }) => log.push(['client notice', message]))
    client.on('notification', ({ payload }) => log.push(['client notification', payload]))
    client.on('end', () => log.push(['client end']))
  })
  pool.on('remove', () => state.open--)
  for (const name of ['connect', 'acquire', 'release', 'remove', 'error'])
    pool.on(name, (error) =>
      log.push([`pool ${name}`, ...(error instanceof Error ? describeError(error) : [])]),
    )
  return state
}

async function play(seed, isTracked) {
  const [random, log, database] = [seeded(seed), [], await newDatabase()]
  await database.query(`${SHOP} CREATE TABLE locked (id int)`)
  await (await database.connect()).query('BEGIN; LOCK locked')
  const relay = await startProxy(database.port)
  const pool = newPool(database.urlOn(relay.port), { max: 1 })
  const state = record(pool, log)

  const clock = manualClock()
  const { after } = clock
  let onWait
  let waits = 0
  clock.after = (ms, callback) => {
    if (ms === CONFIRM_MS) (waits++, setImmediate(onWait))
    return after(ms, callback)
  }
  const fleet = await startSlowFleet({ clock })
  if (isTracked) await trackPostgres(fleet.cache, pool, { confirmTimeout: `${CONFIRM_MS}ms` })
  const giveUp = () => (state.isHeld ? clock.advance(CONFIRM_MS) : fleet.thaw())

  const waiters = async (what = '') =>
    (await database.query(`SELECT ${what} ${WAITERS} AND ${HERE}`)).rowCount
  const isGone = () => state.client.connection.stream.closed
  const ready = () => until(() => state.client.readyForQuery || isGone())
  const app = {
    random,
    log,
    pool,
    relay,
    blocked: () => until(waiters),
    signal: (name) => until(() => waiters(`pg_${name}_backend(pid)`)),
    ended: () =>
      until(() => log.findLast(([name]) => /end|acquire/.test(name))[0] === 'client end'),
    async send(on, text, values, seen = log) {
      const answered = gate()
      const note = (error, result) => {
        seen.push(error ? ['error', ...describeError(error)] : ['result', describeResult(result)])
        answered.open(error)
      }
      if (random.chance(0.5)) on.query(text, values, note)
      else on.query(text, values).then((result) => note(undefined, result), note)
      if ((await answered)?.severity === 'ERROR') await ready()
    },
    async killWhenAnswered(send) {
      const [answered, usual] = [gate(), onWait]
      onWait = answered.open
      fleet.freeze()
      const sent = send().then(answered.open)
      await answered
      await database.query('SELECT pg_terminate_backend($1)', [state.client.processID])
      await until(isGone)
      onWait = usual
      giveUp()
      await sent
      await app.ended()
    },
  }

  const steps = []
  for (const { name, step, isHeld, redis } of scriptOf(random)) {
    log.push([`${name}, on ${isHeld ? 'a client' : 'the pool'}, with Redis ${redis}`])
    fleet.proxy.delay = redis === 'slow' ? 4 : 0
    onWait = redis === 'frozen' ? giveUp : () => {}
    if (redis === 'frozen') fleet.freeze()
    // Only an app that holds a client listens for its errors, so one out of turn ends the process.
    const onError = (error) => log.push(['client error', ...describeError(error)])
    const client = isHeld ? (await pool.connect()).on('error', onError) : undefined
    state.isHeld = isHeld
    await step(app, client ?? pool)
    if (client) await ready()
    state.isHeld = false
    client?.off('error', onError).release()
    await until(() => state.open === pool.totalCount)
    await until(async () => (await waiters('pg_terminate_backend(pid)')) === 0)
    fleet.thaw()
    await until(() => !fleet.cache.health().lateWrites)
    steps.push(log.splice(0).map((line) => JSON.stringify(line)))
  }
  expect(fleet.cache.logger.events('callback.error')).to.deep.equal([])
  return { steps, waits }
}

describeWithRedis('a tracked driver', () => {
  describeEachPostgres('beside an untracked one', (version) => {
    const seed = Number(process.env.SEED ?? version)
    it(`gives the same results, errors and events in the same order (SEED=${seed})`, async () => {
      const [plain, tracked] = [await play(seed, false), await play(seed, true)]
      for (const [at, step] of plain.steps.entries()) expect(tracked.steps[at]).to.deep.equal(step)
      expect([plain.waits, tracked.waits > 20]).to.deep.equal([0, true])
      for (const sign of ['57014', '57P01', 'Query read timeout', 'terminated unexpectedly'])
        expect(plain.steps.join()).to.include(sign)
    })
  })
})
