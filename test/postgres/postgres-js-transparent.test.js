// One random script runs with and without tracking, and the app must see the same in both.
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect } from 'chai'
import { trackPostgres } from 'herdless/postgres'
import { manualClock } from '../support/clock.js'
import { newSql } from '../support/postgres-js.js'
import { describeWith } from '../support/process.js'
import { startProxy } from '../support/proxy.js'
import { seeded } from '../support/random.js'
import { describeWithRedis } from '../support/redis.js'
import { newDatabase } from '../support/servers.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { SHOP, startTracked } from '../support/tracked.js'
import { gate, times, until } from '../support/wait.js'

// No other timer of the cache has this length, so the test can tell when a commit begins to wait.
const CONFIRM_MS = 7

const WRITES = [
  (sql) => sql`UPDATE products SET price = price + 1 WHERE id = ${1} RETURNING *`,
  (sql) => sql`INSERT INTO products ${sql({ brand_id: 2, price: 5 })} RETURNING id`.values(),
  (sql) => sql`UPDATE products SET price = price + 1 WHERE id = 2; TABLE brands`.simple(),
  (sql) => sql.unsafe("DO $$ BEGIN RAISE NOTICE 'hello'; END $$"),
]
const QUERIES = [
  ...WRITES,
  (sql) =>
    sql`SELECT *, '{"a_b": 1}'::json AS doc, ARRAY[id], NULL AS none FROM brands ORDER BY id`,
  (sql) => sql`SELECT * FROM products WHERE id IN ${sql([1, 2])} ORDER BY id`.raw(),
  (sql) => sql`SELECT n, n > 3 AS more, '2020-01-01Z'::timestamptz FROM generate_series(1, 20) n`,
  (sql) => sql`DELETE FROM products WHERE id = 0`,
  (sql) => sql`DROP TABLE IF EXISTS absent`,
]
const MISTAKES = [
  (sql) => sql`SELEKT`,
  (sql) => sql`SELECT * FROM absent WHERE id = ${1}`,
  (sql) => sql`INSERT INTO brands VALUES (${1})`,
  (sql) => sql.unsafe('UPDATE products SET price = 0; SELECT 1 / 0'),
]
/** Another connection has this table locked throughout, so the write ends only as the script says. */
const blocked = (sql) => sql`INSERT INTO locked VALUES (1)`
const WAITERS = `FROM pg_locks WHERE NOT granted AND relation = 'locked'::regclass
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`

/** Node's own frames depend on whether any async context is kept. */
const describeError = ({ name, code, message, stack, query, parameters }) =>
  [name, code, message, query, parameters, stack.split('\n').filter((one) => !/node:/.test(one))]
    .join()
    .replaceAll(/127.0.0.1:\d+/g, 'the relay')

function describeResult(result) {
  if (!Array.isArray(result)) return result?.types ?? result
  const { command, count, columns } = result
  const parsers = columns?.map(({ name, parser, decode }) => [name, parser?.name, decode?.name])
  return { command, count, parsers, rows: result.map(describeResult) }
}

/** Each is given the app, and the instance, a transaction or a reserved connection. */
const STEPS = {
  async queries({ send, random }, sql) {
    for (let n = 0; n < 4; n++) await send(random.pick(QUERIES)(sql))
  },
  mistake: ({ send, random }, sql) => send(random.pick(MISTAKES)(sql)),
  'an undefined value': ({ send }, sql) => send(sql`SELECT ${undefined}`),
  notice: ({ send }, sql) => send(WRITES.at(-1)(sql)),
  describe: ({ send }, sql) => send(WRITES[0](sql).describe()),
  async rows({ send, log }, sql) {
    const write = () => sql`UPDATE brands SET name = name || ${'x'} RETURNING *`
    await send(write().forEach((row) => log.push(row)))
    await send(write().cursor((rows) => void log.push(describeResult(rows))))
    for await (const rows of write().cursor()) log.push(describeResult(rows))
  },
  async copy({ send }, sql) {
    await send(
      pipeline(
        Readable.from(['1\t7\n']),
        await sql`COPY products (brand_id, price) FROM STDIN`.writable(),
      ),
    )
    await send(
      text(
        await sql`COPY (DELETE FROM products WHERE id > 2 RETURNING price) TO STDOUT`.readable(),
      ),
    )
  },
  async cancelled({ send, waiters }, sql) {
    const query = blocked(sql)
    await Promise.all([send(query), until(waiters).then(() => void query.cancel())])
  },
  statement_timeout: ({ send }, sql) =>
    send(sql.unsafe('SET LOCAL statement_timeout = 10; INSERT INTO locked VALUES (1)')),
}

/** These need one connection for all their queries, since only that gives them an order. */
const HELD_STEPS = {
  // Even untracked, a result overtakes an error of version 4 if both come in one chunk.
  pipelined: ({ send, random }, sql) =>
    Promise.all([WRITES, QUERIES, QUERIES, MISTAKES].map((list) => send(random.pick(list)(sql)))),
}

/** Version 3 throws from a timer if a transaction goes on after its connection is lost. */
const LOSSES = {
  terminated: ({ send, waiters }, sql) =>
    Promise.all([send(blocked(sql)), until(() => waiters('pg_terminate_backend(pid)'))]),
  cut: ({ send, waiters, relay }, sql) =>
    Promise.all([send(blocked(sql)), until(waiters).then(() => relay.cut())]),
  'cut while a result is held': ({ send, cutWhenAnswered }, sql) =>
    cutWhenAnswered(() => send(WRITES[0](sql))),
  'cut while a commit is held': ({ send, cutWhenAnswered }, sql) =>
    cutWhenAnswered(() => send(sql.begin((inner) => [WRITES[0](inner)]))),
}

const PLACES = {
  'the pool': (app, sql, step) => step(app, sql),
  'a pool of one': (app, sql, step) => step(app, sql),
  'a transaction': (app, sql, step) =>
    app.send(sql.begin(async (inner) => void (await step(app, inner)))),
  async 'a reserved connection'(app, sql, step) {
    const own = await sql.reserve()
    await step(app, own)
    own.release()
  },
}

/** Every step in every place that it can have, in the seed's order. */
function scriptOf(random) {
  const places = Object.keys(PLACES)
  const each = (steps, where) =>
    where.flatMap((place) => Object.entries(steps).map(([name, step]) => ({ name, step, place })))
  return [
    ...each(STEPS, places),
    ...each(HELD_STEPS, places.slice(1)),
    ...each(LOSSES, places.slice(0, 2)),
  ]
    .map((one) => ({
      ...one,
      redis: random.pick(['fast', 'slow', 'frozen']),
      order: random.next(),
    }))
    .sort((a, b) => a.order - b.order)
}

async function play(version, seed, isTracked) {
  const [random, log, database] = [seeded(seed), [], await newDatabase()]
  await database.query(`${SHOP} CREATE TABLE locked (id int)`)
  await (await database.connect()).query('BEGIN; LOCK locked')
  const relay = await startProxy(database.port)
  const clock = manualClock()
  const { after } = clock
  let onWait
  let [waits, closes] = [0, 0]
  clock.after = (ms, callback) => {
    if (ms === CONFIRM_MS) (waits++, setImmediate(onWait))
    return after(ms, callback)
  }
  const fleet = await startSlowFleet({ clock })
  const giveUp = () => (clock.advance(CONFIRM_MS), fleet.thaw())
  const waiters = async (what = '') => (await database.query(`SELECT ${what} ${WAITERS}`)).rowCount
  const app = {
    random,
    log,
    relay,
    waiters,
    async send(promise) {
      try {
        log.push(describeResult(await promise))
      } catch (error) {
        log.push(describeError(error))
      }
    },
    async cutWhenAnswered(send) {
      const [answered, before] = [gate(), closes]
      onWait = answered.open
      fleet.freeze()
      const sent = send().then(answered.open)
      await answered
      relay.cut()
      await until(() => closes > before || relay.pairs.size === 0)
      await database.query('SELECT')
      giveUp()
      await sent
    },
  }

  const steps = []
  for (const { name, step, place, redis } of scriptOf(random)) {
    const [sent, notices] = [[], []]
    const sql = await newSql(version, database.urlOn(relay.port), {
      max: place === 'a pool of one' ? 1 : 2,
      prepare: random.chance(0.7),
      transform: random.pick([undefined, { column: (one) => `${one}!`, row: (row) => ({ row }) }]),
      // Version 3 reads its array types through the transform.
      fetch_types: place === 'a reserved connection',
      ...(place === 'a reserved connection' && { transform: undefined }),
      debug: random.pick([false, (_, query) => sent.push(query)]),
      onnotice: ({ message }) => notices.push(message),
      onclose: () => closes++,
    })
    if (isTracked) await trackPostgres(fleet.cache, sql, { confirmTimeout: `${CONFIRM_MS}ms` })
    fleet.proxy.delay = redis === 'slow' ? 4 : 0
    onWait = redis === 'frozen' ? giveUp : () => {}
    if (redis === 'frozen') fleet.freeze()
    await PLACES[place](app, sql, step)
    await sql.end({ timeout: 0 })
    await until(async () => (await waiters('pg_terminate_backend(pid)')) === 0)
    fleet.thaw()
    await until(() => !fleet.cache.health().lateWrites)
    const title = `${name}, on ${place}, with Redis ${redis}`
    steps.push([title, ...log.splice(0), notices, sent].map((line) => JSON.stringify(line)))
  }
  expect(fleet.cache.logger.events('callback.error')).to.deep.equal([])
  return { steps, waits }
}

/** Gives a promise an `isSettled` that can be read at any time. */
function watched(work) {
  const promise = (async () => work())()
  const settled = () => (promise.isSettled = true)
  promise.then(settled, settled)
  return Object.assign(promise, { isSettled: false })
}

for (const version of [3, 4]) {
  describeWith('initdb')(`postgres.js ${version}`, () => {
    describeWithRedis('beside an untracked instance', () => {
      const { POSTGRES_JS_SEEDS = 1 } = process.env
      for (const seed of times(Number(POSTGRES_JS_SEEDS), (at) => 2 * at + version)) {
        it(`gives the same results and errors in the same order, with seed ${seed}`, async () => {
          const both = []
          // One line calls both, since it is in the errors' stacks.
          for (const isTracked of [false, true]) both.push(await play(version, seed, isTracked))
          const [plain, tracked] = both
          for (const [at, step] of plain.steps.entries())
            expect(tracked.steps[at], step[0]).to.deep.equal(step)
          expect([plain.waits, tracked.waits > 20]).to.deep.equal([0, true])
          for (const sign of ['57014', 'CONNECTION_CLOSED', 'UNDEFINED_VALUE', 'hello'])
            expect(plain.steps.join()).to.include(sign)
        })
      }
    })

    describeWithRedis('while other processes have not confirmed a write', () => {
      const cut = (sql) => sql`UPDATE products SET price = price - 1 WHERE id = ${1}`
      async function start() {
        const { cache, freeze, thaw } = await startSlowFleet()
        const { sql, database } = await startTracked({ cache, postgresJs: version })
        await sql`TABLE products`
        /** Gives the work's promise once the write has been invalidated here. */
        async function held(work) {
          const { position } = cache.engine.invalidations
          freeze()
          const answer = watched(work)
          await until(() => cache.engine.invalidations.position > position)
          await database.query('SELECT').then(() => nextTurn())
          expect(answer.isSettled, String(work)).to.equal(false)
          return { answer }
        }
        return { sql, cache, thaw, held }
      }

      it('holds back each kind of commit, but not its connection', async () => {
        const { sql, thaw, held } = await start()
        const copy = () => sql`COPY products (price) FROM STDIN`.writable()
        for (const work of [
          () => cut(sql),
          () => sql.begin((inner) => cut(inner)),
          async () => pipeline(Readable.from(['1\n']), await copy()),
          async () => {
            for await (const rows of sql`UPDATE brands SET name = 'c' RETURNING id`.cursor(5))
              expect(rows).to.have.length(2)
          },
          ...(version === 4 ? [() => sql.batch([cut(sql), sql`SELECT 1`])] : []),
        ]) {
          const { answer } = await held(work)
          const all = [await sql.reserve(), await sql.reserve()]
          for (const one of all) (await one`TABLE brands`, one.release())
          expect(answer.isSettled).to.equal(false)
          thaw()
          await answer
        }
      })

      it('bounds the wait on a reserved connection', async () => {
        const { sql, cache, held } = await start()
        const own = await sql.reserve()
        const { answer } = await held(() => cut(own))
        cache.clock.advance(100)
        await answer
        expect(cache.health().lateWrites).to.equal(1)
        own.release()
      })

      it('cancels no other query in place of one that is held', async () => {
        const { sql, thaw, held } = await start()
        const query = cut(sql)
        const { answer } = await held(() => query)
        const others = times(2, () => sql`SELECT pg_sleep(0.1)`.execute())
        query.cancel()
        await Promise.all(others)
        thaw()
        await answer
      })

      it('ends only after the answers that are held', async () => {
        const { sql, thaw, held } = await start()
        const { answer } = await held(() => cut(sql))
        const ended = sql.end().then(() => answer.isSettled)
        await sql.close()
        thaw()
        expect(await ended).to.equal(true)
      })
    })
  })
}
