import { createRequire } from 'node:module'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect } from 'chai'
import express from 'express'
import fastify from 'fastify'
import { httpCache as middleware } from 'herdless/express'
import { httpCache as plugin } from 'herdless/fastify'
import { trackPostgres } from 'herdless/postgres'
import pg from 'pg'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { listen, listenFastify } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { describeWithRedis } from '../support/redis.js'
import { newDatabase } from '../support/servers.js'
import { startSlowFleet } from '../support/slow-fleet.js'
import { checkOut, READS, SHOP, startTracked, warningsOf } from '../support/tracked.js'
import { gate, rejection, times, until } from '../support/wait.js'

const CUT = 'UPDATE products SET price = price - 1 WHERE id = 1'

/** Gives a promise an `isSettled` that can be read at any time. */
function watched(promise) {
  const settled = () => (promise.isSettled = true)
  promise.then(settled, settled)
  return Object.assign(promise, { isSettled: false })
}

/** Redis is frozen from the start. The pool has one client, which has read the catalog. */
async function start(options) {
  const { cache, freeze, thaw } = await startSlowFleet()
  const tracked = await startTracked({ cache, poolOptions: { max: 1 }, ...options })
  await tracked.pool.query(READS.one)
  freeze()
  later(thaw)
  /** Whatever is not being held has arrived by the end of a round trip to the database. */
  const pause = () => tracked.database.query('SELECT').then(() => nextTurn())
  const price = async () => (await tracked.database.query(READS.one)).rows[0].price
  return { ...tracked, freeze, thaw, pause, price }
}

/** Sends a query, and gives it as `answer` once the server has answered it. */
async function answered(client, text) {
  const ready = gate()
  client.connection.once('readyForQuery', ready.open)
  const answer = watched(client.query(text))
  await ready
  return { answer }
}

/** Loads pg's client afresh, so that it shares no prototype with the one that is watched. */
function unrelatedClientClass() {
  const require = createRequire(import.meta.url)
  const file = require.resolve('pg/lib/client.js')
  const usual = require.cache[file]
  delete require.cache[file]
  const Client = require(file)
  require.cache[file] = usual
  return Client
}

const APPS = {
  'Express with a mount for the app': (cache, handle) =>
    listen(
      express()
        .use(middleware({ cache, routes: { '/cached': { ttl: '1h' } } }))
        .all('/work', async (req, res) => res.send(await handle(req.method))),
    ),
  'Express with a mount on another route': (cache, handle) =>
    listen(
      express()
        .get('/cached', middleware({ cache, ttl: '1h' }), (req, res) => res.send('cached'))
        .all('/work', async (req, res) => res.send(await handle(req.method))),
    ),
  'Express, where the last byte comes before the end': (cache, handle) =>
    listen(
      express()
        .get('/cached', middleware({ cache, ttl: '1h' }), (req, res) => res.send('cached'))
        .all('/work', async (req, res) => {
          const text = await handle(req.method)
          res.set('Content-Length', text.length).write(text)
          setImmediate(() => res.end())
        }),
    ),
  async Fastify(cache, handle) {
    const app = fastify()
    await app.register(plugin, { cache, routes: { '/cached': { ttl: '1h' } } })
    return listenFastify(app.all('/work', ({ method }) => handle(method)))
  },
}

describeWith('initdb')('a tracked write', () => {
  describeWithRedis('while the fleet has not confirmed it', () => {
    it('gives the client of pool.query back, and then waits for as long as it takes', async () => {
      const { pool, cache, thaw, pause } = await start()
      const called = gate()
      const writes = [watched(pool.query(CUT)), watched(called)]
      pool.query(CUT, (error, result) => called.open(result))
      expect((await pool.query(READS.one)).rows[0].price).to.equal(8)
      cache.clock.advance(100)
      await pause()
      expect(writes.map(({ isSettled }) => isSettled)).to.deep.equal([false, false])
      expect(cache.health()).to.include({ status: 'degraded', lateWrites: 2 })
      thaw()
      expect((await Promise.all(writes)).map(({ rowCount }) => rowCount)).to.deep.equal([1, 1])
      expect(cache.health()).to.include({ status: 'ok', lateWrites: 0 })
    })

    for (const [confirmTimeout, ms] of [
      [undefined, 100],
      ['300ms', 300],
    ]) {
      it(`holds a commit for ${ms} ms if confirmTimeout is ${confirmTimeout}, and no later one`, async () => {
        const { pool, cache, thaw, pause } = await start({ confirmTimeout })
        const client = await checkOut(pool)
        await client.query(`BEGIN; ${CUT}`)
        const { answer } = await answered(client, 'COMMIT')
        cache.clock.advance(ms - 1)
        await pause()
        expect(answer.isSettled).to.equal(false)
        expect(cache.health()).to.include({ status: 'ok', lateWrites: 0 })
        cache.clock.advance(1)
        expect((await answer).command).to.equal('COMMIT')
        expect(cache.health()).to.include({ status: 'degraded', lateWrites: 1 })
        await client.query(CUT)
        thaw()
        await until(() => cache.health().status === 'ok')
      })
    }

    it('lets a commit go on as soon as it is confirmed', async () => {
      const { pool, cache, thaw } = await start()
      const { answer } = await answered(await checkOut(pool), CUT)
      thaw()
      await answer
      cache.clock.advance(100)
      expect(cache.health()).to.include({ status: 'ok', lateWrites: 0 })
    })

    it('does not hold up the error of a call that committed first', async () => {
      const { pool, price } = await start()
      const failing = `BEGIN; ${CUT}; COMMIT; SELECT 1 / 0`
      expect((await rejection(pool.query(failing))).code).to.equal('22012')
      expect((await rejection((await checkOut(pool)).query(failing))).code).to.equal('22012')
      expect(await price()).to.equal(8)
    })

    it("keeps the client's events in their order behind the result", async () => {
      const { pool, cache, database } = await start()
      const [client, seen] = [await checkOut(pool), []]
      for (const name of ['drain', 'error', 'end']) client.on(name, () => seen.push(name))
      const { answer } = await answered(client, CUT)
      void answer.then(() => seen.push('result'))
      await database.query('SELECT pg_terminate_backend($1)', [client.processID])
      await until(() => client.connection.stream.closed)
      expect(seen).to.deep.equal([])
      cache.clock.advance(100)
      await until(() => seen.length === 5)
      expect(seen).to.deep.equal(['drain', 'result', 'error', 'error', 'end'])
    })

    for (const [name, serve] of Object.entries(APPS)) {
      it(`holds the response to a write in a late commit's place, and no GET, on ${name}`, async () => {
        const { pool, cache, freeze, thaw, pause } = await start()
        const [reading, waiting, committed] = times(3, gate)
        let isReading = false
        async function handle(method) {
          if (method === 'GET') return ((isReading = true), reading.then(() => 'read'))
          const client = await pool.connect()
          const { answer } = await answered(client, CUT)
          waiting.open()
          await answer
          client.release()
          committed.open()
          return 'written'
        }
        const app = clientFor(await serve(cache, handle))
        // A mount looks a GET up in Redis before its handler runs.
        thaw()
        const read = app.get('/work')
        await until(() => isReading)
        freeze()
        const write = watched(app.post('/work'))
        await waiting
        cache.clock.advance(100)
        await committed
        reading.open()
        expect((await read).text).to.equal('read')
        await pause()
        expect([write.isSettled, pool.idleCount]).to.deep.equal([false, 1])
        thaw()
        expect(await write).to.include({ status: 200, text: 'written' })
      })
    }
  })
})

describeWith('initdb')("a pool that is not quite pg's", () => {
  async function startWith(Pool) {
    const [database, cache] = [await newDatabase(), newCache()]
    await database.query(SHOP)
    const pool = new Pool({ connectionString: database.url }).on('error', () => {})
    later(() => pool.end())
    await trackPostgres(cache, pool)
    const load = async () => (await pool.query(READS.one)).rows[0].price
    return { pool, cache, price: () => cache.getOrSet('price', load) }
  }

  /** Neon's pool can send its queries over HTTP. This one makes up its answers. */
  class Bypassing extends pg.Pool {
    async query() {
      await this.meanwhile
      return { rows: [{ price: this.price ?? 10 }] }
    }
  }

  it('is refused with a warning if its query uses none of its clients', async () => {
    const { pool, cache, price } = await startWith(Bypassing)
    expect(await price()).to.equal(10)
    pool.price = 9
    expect([await price(), await cache.has('price')]).to.deep.equal([9, false])
    expect(warningsOf(cache).join()).to.include('cannot see the queries of a pool')
  })

  it('is refused too while its clients are busy with other queries', async () => {
    const { pool, cache, price } = await startWith(Bypassing)
    const client = await checkOut(pool)
    pool.meanwhile = nextTurn().then(() => client.query('SELECT'))
    expect([await price(), await cache.has('price')]).to.deep.equal([10, false])
  })

  const WRAPPERS = {
    'passes a query on later': class extends pg.Pool {
      async query(...args) {
        await nextTurn()
        return super.query(...args)
      }
    },
    'takes a client for each query itself': class extends pg.Pool {
      async query(...args) {
        const client = await this.connect()
        return client.query(...args).finally(() => client.release())
      }
    },
    "has clients that replace their connection's listeners, as Neon's do": class extends pg.Pool {
      Client = class extends pg.Client {
        connect(...args) {
          const result = super.connect(...args)
          const own = this.connection.listeners('readyForQuery').at(-1)
          this.connection.removeAllListeners('readyForQuery').on('readyForQuery', own)
          return result
        }
      }
    },
    'makes clients of another class than it shows': class extends pg.Pool {
      newClient(...args) {
        const shown = this.Client
        this.Client = unrelatedClientClass()
        super.newClient(...args)
        this.Client = shown
      }
    },
  }

  for (const [name, Pool] of Object.entries(WRAPPERS)) {
    it(`is tracked if it ${name}`, async () => {
      const { pool, cache, price } = await startWith(Pool)
      expect([await price(), await cache.has('price')]).to.deep.equal([10, true])
      await pool.query(CUT)
      expect([await price(), warningsOf(cache)]).to.deep.equal([9, []])
    })
  }
})
