// One random script runs with and without tracking, and the app must see the same in both.
import { expect } from 'chai'
import { trackMysql } from 'herdless/mysql'
import mysql from 'mysql2'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { newMysqlDatabase } from '../support/mysql.js'
import { startProxy } from '../support/proxy.js'
import { seeded } from '../support/random.js'
import { describeWithRedis } from '../support/redis.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { gate, times, until } from '../support/wait.js'
import { RAISE, SHOP } from './tracked.js'

// No other timer of the cache has this length, so the test can tell when a commit begins to wait.
const CONFIRM_MS = 7

const WRITES = [
  ['UPDATE products SET price = price + 1 WHERE id = ?', [1]],
  ['INSERT INTO products (brand_id, price) VALUES (:brand, 5)', { brand: 2 }],
  [`${RAISE}; SELECT sum(price) FROM products`],
]
const QUERIES = [
  ...WRITES,
  ['SELECT * FROM products ORDER BY id'],
  ['SELECT * FROM products WHERE id = ?', [2]],
  ['DELETE FROM products WHERE id = 0'],
  ['DROP TABLE IF EXISTS absent'],
]
const MISTAKES = [
  ['SELEKT'],
  ['SELECT nothing FROM brands'],
  ['INSERT INTO brands (id) VALUES (?)', [1]],
  [`${RAISE}; COMMIT; SELECT nothing`],
]
/** Another connection has this row locked throughout, so the write ends only as the script says. */
const BLOCKED = 'UPDATE locked SET id = 2'

const describeError = (error) => [error.constructor.name, error.code, error.message, error.fatal]

/** Each is given the app, and the pool or a connection of it. */
const STEPS = {
  async queries({ send, random }, on) {
    for (let n = 0; n < 3; n++) await send(on, ...random.pick(QUERIES))
  },
  mistake: ({ send, random }, on) => send(on, ...random.pick(MISTAKES)),
  cancelled: ({ send, kill }, on) => Promise.all([send(on, BLOCKED), kill('QUERY')]),
  async cut({ send, blocked, relay }, on) {
    await Promise.all([
      send(on, BLOCKED, undefined, { hasCallback: true }),
      blocked().then(() => relay.cut()),
    ])
  },
  async timeout({ send, kill, idle }, on) {
    await send(on, { sql: BLOCKED, timeout: 10 }, undefined, { hasCallback: true })
    // The server still works on it, and mysql2 tells of its end too.
    await kill('QUERY')
    await idle()
    await send(on, 'DO 1')
  },
  async 'cut while the result is held'({ send, random, pool, cutWhenAnswered, log }, on) {
    // The answer of `pool.query` is meant to come after the events of the connection that it gave back.
    const seen = on === pool ? [] : log
    const [sql, values] = random.pick(WRITES)
    await cutWhenAnswered(() => send(on, sql, values, { seen, hasCallback: true }))
    if (seen !== log) log.push(...seen)
  },
}

const HELD_STEPS = {
  async transaction({ send, random }, held) {
    await send(held, 'BEGIN')
    await send(held, ...random.pick(WRITES))
    await send(held, ...random.pick(random.chance(0.3) ? MISTAKES : QUERIES))
    await send(held, random.chance(0.8) ? 'COMMIT' : 'ROLLBACK')
  },
  'queries behind a write': ({ send, random }, held) =>
    Promise.all([WRITES, QUERIES, MISTAKES].map((list) => send(held, ...random.pick(list)))),
  'other commands behind a write': ({ send, log }, held) =>
    Promise.all([
      send(held, RAISE),
      ...[['ping'], ['prepare', 'SELECT 1'], ['reset']].map(
        ([name, ...args]) =>
          new Promise((resolve) =>
            held[name](...args, (error) => resolve(log.push([name, error]))),
          ),
      ),
    ]),
  async 'what a session remembers of its last statement'({ send }, held) {
    await send(held, 'CREATE TABLE IF NOT EXISTS brands (id int)')
    await send(held, 'SHOW WARNINGS')
    await send(held, 'SELECT SQL_CALC_FOUND_ROWS id FROM brands LIMIT 1')
    await send(held, 'SELECT FOUND_ROWS() AS "found"')
    await send(held, RAISE)
    await send(held, 'SELECT ROW_COUNT()')
    await send(held, 'SET TRANSACTION READ ONLY')
    await send(held, RAISE)
    await send(held, 'ROLLBACK')
  },
  async 'a commit that is cut while held'({ send, random, cutWhenAnswered }, held) {
    await send(held, 'BEGIN')
    await send(held, ...random.pick(WRITES.slice(0, 2)))
    await cutWhenAnswered(() => send(held, 'COMMIT'))
  },
}

/** Every step on the pool and on a connection, with each state of Redis, in the seed's order. */
const scriptOf = (random) =>
  [
    ...Object.entries(STEPS).map(([name, step]) => ({ name, step, isHeld: false })),
    ...Object.entries({ ...STEPS, ...HELD_STEPS }).map(([name, step]) => ({
      name,
      step,
      isHeld: true,
    })),
  ]
    .flatMap((one) =>
      [random.pick(['fast', 'slow']), 'frozen'].map((redis) => ({
        ...one,
        redis,
        order: random.next(),
      })),
    )
    .sort((a, b) => a.order - b.order)

async function play(seed, isTracked) {
  const [random, log, database] = [seeded(seed), [], await newMysqlDatabase()]
  await database.query(`${SHOP} CREATE TABLE locked (id int); INSERT INTO locked VALUES (1)`)
  await (await database.connect()).query(`BEGIN; ${BLOCKED}`)
  const relay = await startProxy(database.port)
  const options = {
    port: relay.port,
    connectionLimit: 1,
    multipleStatements: true,
    namedPlaceholders: true,
  }
  const pool = mysql.createPool({ ...database.config, ...options })
  later(() => new Promise((resolve) => pool.end(resolve)))
  const state = { connection: undefined, isHeld: false, hasEnded: false }
  for (const name of ['connection', 'acquire', 'release', 'enqueue'])
    pool.on(name, () => log.push([`pool ${name}`]))
  pool.on('connection', (connection) => {
    Object.assign(state, { connection, hasEnded: false })
    connection.on('end', () => log.push(['connection end']))
    connection.on(
      'error',
      (error) => (state.hasEnded = log.push(['connection error', ...describeError(error)])),
    )
  })

  const clock = manualClock()
  const { after } = clock
  let [onWait, waits] = [undefined, 0]
  clock.after = (ms, callback) => {
    if (ms === CONFIRM_MS) (waits++, setImmediate(onWait))
    return after(ms, callback)
  }
  const fleet = await startSlowFleet({ clock })
  if (isTracked) await trackMysql(fleet.cache, pool, { confirmTimeout: `${CONFIRM_MS}ms` })
  const giveUp = () => (state.isHeld ? clock.advance(CONFIRM_MS) : fleet.thaw())
  // A statement is also listed while it is being prepared, when a kill would be lost.
  const waiters = async () =>
    (await database.query('SHOW PROCESSLIST')).filter(
      ({ Info, State, db }) => Info === BLOCKED && /updating/i.test(State) && db === database.name,
    )
  const killAll = async (what) => {
    const all = await waiters()
    for (const { Id } of all) await database.query(`KILL ${what} ${Id}`).catch(() => {})
    return all.length
  }

  const app = {
    random,
    log,
    pool,
    relay,
    blocked: () => until(async () => (await waiters()).length > 0),
    idle: () => until(() => !state.connection._command),
    kill: (what) => until(() => killAll(what)),
    /** By a callback, a promise, an execution or events. */
    send(on, sql, values, { seen = log, hasCallback = false } = {}) {
      const answered = gate()
      const note = (error, rows) =>
        answered.open(seen.push(error ? ['error', ...describeError(error)] : ['result', rows]))
      const way = random.below(hasCallback ? 3 : 4)
      if (way === 0 || (way === 2 && /;|^(?:BEGIN|SHOW|SET)|ROW/.test(sql)))
        on.query(sql, values, note)
      else if (way === 1)
        on.promise()
          .query(sql, values)
          .then(([rows]) => note(undefined, rows), note)
      else if (way === 2) on.execute(sql, values ?? [], note)
      else {
        const query = on.query(sql, values)
        query.on('error', (error) => seen.push(['error event', ...describeError(error)]))
        query.on('fields', (fields) => seen.push(['fields', fields?.length]))
        query.on('result', (row) => seen.push(['row', row]))
        query.on('end', () => answered.open(seen.push(['end'])))
      }
      return answered
    },
    async cutWhenAnswered(send) {
      const [answered, usual] = [gate(), onWait]
      onWait = answered.open
      fleet.freeze()
      const sent = send().then(answered.open)
      await answered
      relay.cut()
      await until(() => state.connection.stream.closed)
      onWait = usual
      giveUp()
      await sent
      await until(() => state.hasEnded)
    },
  }

  const steps = []
  for (const { name, step, isHeld, redis } of scriptOf(random)) {
    log.push([`${name}, on ${isHeld ? 'a connection' : 'the pool'}, with Redis ${redis}`])
    fleet.proxy.delay = redis === 'slow' ? 4 : 0
    onWait = redis === 'frozen' ? giveUp : () => {}
    if (redis === 'frozen') fleet.freeze()
    const held = isHeld ? (await pool.promise().getConnection()).connection : undefined
    state.isHeld = isHeld
    await step(app, held ?? pool)
    state.isHeld = false
    held?.release()
    await until(async () => (await killAll('CONNECTION')) === 0)
    fleet.thaw()
    await until(() => !fleet.cache.health().lateWrites)
    steps.push(log.splice(0).map((line) => JSON.stringify(line).replaceAll(database.name, 'test')))
  }
  expect(fleet.cache.logger.events('callback.error')).to.deep.equal([])
  return { steps, waits }
}

export function transparency(server) {
  const { SQL_SEEDS = 1, SQL_FROM = 1 } = process.env
  describeWithRedis('beside an untracked one', () => {
    for (const seed of times(
      Number(SQL_SEEDS),
      (at) => 2 * (Number(SQL_FROM) + at) + Number(server === 'MySQL'),
    )) {
      it(`gives the same results, errors and events in the same order, with seed ${seed}`, async () => {
        const [plain, tracked] = [await play(seed, false), await play(seed, true)]
        for (const [at, step] of plain.steps.entries())
          expect(tracked.steps[at], step[0]).to.deep.equal(step)
        expect([plain.waits, tracked.waits > 15]).to.deep.equal([0, true])
        for (const sign of [
          'ER_QUERY_INTERRUPTED',
          'PROTOCOL_CONNECTION_LOST',
          'PROTOCOL_SEQUENCE_TIMEOUT',
        ])
          expect(plain.steps.join()).to.include(sign)
      })
    }
  })
}
