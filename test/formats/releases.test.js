import { join } from 'node:path'
import Database from 'better-sqlite3'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { clientFor } from '../support/app.js'
import { readyCache } from '../support/caches.js'
import { describeWith, launch, root, run } from '../support/process.js'
import { startRedis } from '../support/redis.js'
import { newDatabase, temporaryFolder } from '../support/servers.js'
import { SHOP } from '../support/tracked.js'
import { times, until } from '../support/wait.js'
import { buildRelease, missingHistory, RELEASES } from './releases.js'

/** By the program that each needs. `entries` counts what has been stored. */
const STORES = {
  async 'redis-server'() {
    const { url, keys, admin } = await startRedis()
    const entries = async () => (await keys('*:e:*')).length
    const forgetEntries = async () =>
      Promise.all((await keys('*:e:*')).map((key) => admin.del(key)))
    return { address: url, entries, forgetEntries, boards: () => keys('*}:b:*') }
  },
  'better-sqlite3'() {
    const address = join(temporaryFolder(), 'cache.db')
    function entries() {
      const file = new Database(address, { readonly: true })
      const count = file.prepare('SELECT count(*) FROM records WHERE key LIKE ?').pluck().get('e:%')
      return (file.close(), count)
    }
    return { address, entries }
  },
}

async function startApp(folder, ...args) {
  const child = launch(process.execPath, [join(folder, 'release-app.js'), ...args])
  const { get } = clientFor(Number((await child.printed(/Port (\d+)\./))[1]))
  const json = async (path) => JSON.parse((await get(path)).text)
  await until(async () => (await json('/health')).status === 'ok')
  return {
    read: async (path) => (await get(path)).text,
    invalidate: (what) =>
      json(what ? `/invalidate?q=${encodeURIComponent(JSON.stringify(what))}` : '/clear'),
  }
}

const SQL_READS = [
  'SELECT price FROM products WHERE id = 1',
  'SELECT sum(price) AS price FROM products WHERE brand_id = 1',
  'SELECT min(price) AS price FROM products',
]

function describeTracking(release, build) {
  describeWith('redis-server')(`beside release ${release}`, () => {
    describeWith('initdb')('with trackPostgres on both', function () {
      this.timeout(120_000)

      it('no read is old, whichever side writes, reads or filled the entry', async () => {
        const [store, database] = [await STORES['redis-server'](), await newDatabase()]
        await database.query(`${SHOP} UPDATE products SET price = 1000 WHERE id = 2`)
        const folders = { old: await build(), new: join(root, 'test/formats') }
        const apps = await Promise.all(
          Object.entries(folders).map(async ([name, folder]) => ({
            name,
            ...(await startApp(folder, name, store.address, database.url)),
          })),
        )
        const ask = (app, path, sql) => app.read(`${path}?q=${encodeURIComponent(sql)}`)
        const readAll = (app) => Promise.all(SQL_READS.map((sql) => ask(app, '/rows', sql)))
        let price = 10
        const set = (where) => `UPDATE products SET price = ${price} WHERE ${where}`
        const changes = {
          'a write by key': (app) => ask(app, '/write', set('id = 1')),
          'a write by foreign key': (app) => ask(app, '/write', set('brand_id = 1')),
          'a write by another column': (app) => ask(app, '/write', set('price < 1000')),
          'a delete and an insert': async (app) => {
            await ask(app, '/write', 'DELETE FROM products WHERE id = 1')
            await Promise.all(apps.map(readAll))
            await ask(app, '/write', `INSERT INTO products VALUES (1, 1, ${price})`)
          },
          async 'the tag of the table'(app) {
            await database.query(set('id = 1'))
            expect(await app.invalidate({ tags: ['pg:products'] })).to.deep.equal({
              confirmed: true,
            })
          },
        }
        for (const [how, change] of Object.entries(changes))
          for (const writer of apps)
            for (const [filler, other] of [apps, apps.toReversed()])
              for (const readers of [apps, apps.toReversed()]) {
                await writer.invalidate()
                await store.forgetEntries()
                const filled = await readAll(filler)
                await until(async () => (await store.entries()) === SQL_READS.length)
                expect(await readAll(other), 'a hit').to.deep.equal(filled)
                price++
                await change(writer)
                for (const reader of readers) {
                  const prices = (await readAll(reader)).map((text) => parseInt(text))
                  const story = `${how} by ${writer.name}, filled by ${filler.name}, read by ${reader.name}`
                  expect(prices, story).to.deep.equal([price, price, price])
                }
              }
      })
    })
  })
}

for (const [release, commit] of Object.entries(RELEASES)) {
  const missing = missingHistory(commit)
  if (missing) {
    process.once('exit', () => console.warn(`Not tested beside release ${release}. ${missing}`))
    continue
  }

  let built
  if (release !== '0.1.0') describeTracking(release, () => (built ??= buildRelease(commit)))
  // Each of these tests starts two processes, so they run only beside the oldest release.
  for (const [need, startStore] of release === '0.1.0' ? Object.entries(STORES) : []) {
    describeWith(need)(`beside release ${release}, on one ${need}`, function () {
      this.timeout(120_000)
      let old, current, store
      const startCurrent = (name) => startApp(join(root, 'test/formats'), name, store.address)

      beforeEach(async () => {
        store = await startStore()
        old = await startApp(await (built ??= buildRelease(commit)), 'old', store.address)
        current = await startCurrent('new')
      })

      it('its entries hit', async () => {
        expect([await old.read('/pages/1'), await old.read('/values/1')]).to.deep.equal([
          'old 1',
          'old 2',
        ])
        await until(async () => (await store.entries()) === 2)
        expect(await current.read('/pages/1')).to.equal('old 1')
        expect(await current.read('/values/1')).to.equal('old 2')
      })

      it('invalidations of every kind cross both ways', async () => {
        const kinds = [
          { tags: ['item:1'] },
          { paths: ['/pages/1'], keys: ['/values/1'] },
          { pattern: '/*/1' },
          undefined,
        ]
        const readAll = async (...apps) => {
          const texts = []
          for (const app of apps)
            texts.push(await app.read('/pages/1'), await app.read('/values/1'))
          return texts
        }
        for (const writer of [old, current]) {
          for (const [turn, what] of [...kinds, ...kinds].entries()) {
            const apps = turn < kinds.length ? [old, current] : [current, old]
            const before = await readAll(...apps)
            expect(await writer.invalidate(what)).to.deep.equal({ confirmed: true })
            for (const text of await readAll(...apps)) expect(before).not.to.include(text)
          }
        }
      })

      if (need === 'redis-server')
        it('it hears of invalidations in a fleet that uses the board', async () => {
          const join = () => readyCache({ store: [memoryStore(), redisStore(store.address)] })
          const [sender] = await Promise.all(times(20, join))
          const write = () => sender.invalidate({ tags: ['item:1'] })
          await write()
          for (let turn = 0; turn < 5; turn++) {
            const before = await old.read('/pages/1')
            expect(await write()).to.deep.equal({ confirmed: true })
            expect(await old.read('/pages/1')).not.to.equal(before)
          }
          expect(await store.boards()).to.have.length(1)
        })

      it("a process that starts later honours both releases' patterns, and keeps the rest", async () => {
        for (const id of ['a', 'b', 'c']) await old.read(`/pages/${id}`)
        await until(async () => (await store.entries()) === 3)
        await old.invalidate({ pattern: '/pages/a*' })
        await current.invalidate({ pattern: '/pages/b*' })
        const lateOld = await startApp(await built, 'late', store.address)
        for (const late of [await startCurrent('late'), lateOld]) {
          for (const id of ['a', 'b']) expect(await late.read(`/pages/${id}`)).to.match(/^late/)
          expect(await late.read('/pages/c')).to.equal('old 3')
        }
      })
    })
  }
}

describeWith('git')('a checkout without the history', () => {
  it('is told how to get it', async () => {
    const cwd = temporaryFolder()
    await run('git', ['init'], { cwd })
    expect(missingHistory(RELEASES['0.1.0'], cwd)).to.include('git fetch --unshallow')
  })
})
