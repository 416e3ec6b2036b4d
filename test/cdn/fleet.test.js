// Two processes on Redis behind a real Varnish. CDN_SEEDS=10 tries more seeds.
import { expect } from 'chai'
import { clientFor } from '../support/app.js'
import { newNamespace } from '../support/member.js'
import { describeWith, kill, launch } from '../support/process.js'
import { seeded } from '../support/random.js'
import { describeWithRedis, freePort, sharedRedis } from '../support/redis.js'
import { newDatabase } from '../support/servers.js'
import { times, until } from '../support/wait.js'
import { isVarnishHit, startVarnish } from './proxies.js'

const NAMED = ['tag', 'soft', 'path', 'key', 'value', 'stream', 'sql']
/** These purge everything, and so would hide a fault in any other kind in the same round. */
const SWEEPING = ['pattern', 'clear']
const KINDS = [...NAMED, ...SWEEPING]
const IDS = 6
const PAGES = ['/list', ...KINDS.flatMap((kind) => times(IDS, (id) => `/${kind}/${id}`))]

async function start(seed) {
  const database = await newDatabase()
  await database.query(`
    CREATE TABLE items (id int PRIMARY KEY, n int NOT NULL DEFAULT 0, other int);
    CREATE TABLE notes (kind text, id int, n int NOT NULL DEFAULT 0);
    INSERT INTO items SELECT generate_series(0, 79);
    INSERT INTO notes SELECT unnest('{${KINDS}}'::text[]), id FROM generate_series(0, ${IDS}) id`)
  const [purges, ...ports] = [await freePort(), await freePort(), await freePort()]
  const shared = {
    database: database.url,
    redis: (await sharedRedis()).url,
    namespace: newNamespace(),
    purges,
  }
  const children = []
  async function run(at) {
    const settings = JSON.stringify({ ...shared, port: ports[at], seed: 2 * seed + at })
    children[at] = launch(process.execPath, ['test/cdn/server.js', settings])
    await children[at].printed(/listening/)
  }
  const [varnish] = await Promise.all([startVarnish(ports, { purges }), run(0), run(1)])

  async function rightAnswers() {
    const [items, notes] = await database.query('SELECT * FROM items ORDER BY id; TABLE notes')
    return new Map([
      ['/list', items.rows.map(({ n }) => n).join()],
      ...items.rows.map(({ id, n }) => [`/sql/${id}`, `${n}`]),
      ...notes.rows
        .filter(({ kind }) => kind !== 'sql')
        .map(({ kind, id, n }) => [`/${kind}/${id}`, `${n}`]),
    ])
  }
  return { varnish, apps: ports.map(clientFor), children, run, rightAnswers }
}

for (const seed of times(Number(process.env.CDN_SEEDS ?? 1), (at) => at + 1))
  describeWith('varnishd')(`an app behind Varnish, with seed ${seed}`, () =>
    describeWith('initdb')('on PostgreSQL', () =>
      describeWithRedis('and Redis', function () {
        this.timeout(180_000)
        it('leaves nothing old and nothing private there, through failed purges and a crash', async () => {
          const random = seeded(seed)
          const { varnish, apps, children, run, rightAnswers } = await start(seed)
          let [reads, hits] = [0, 0]
          async function read(path) {
            const response = await varnish.get(path)
            reads++
            hits += Number(isVarnishHit(response))
            return response.text
          }
          const write = (app, kind, id = random.below(IDS)) =>
            kind === 'path' ? app.put(`/path/${id}`) : app.post(`/write/${kind}/${id}`)

          // Stock Varnish does not know this header for a credential, so only herdless keeps these out.
          async function readPrivately() {
            for (const path of ['/me', '/members', '/plain']) {
              for (const caller of ['ann', undefined, 'bob', undefined]) {
                const response = await varnish.get(path, caller && { 'X-Api-Key': caller })
                const forMembers = caller ? 'for members' : 'Unauthorized'
                expect(response.text).to.equal(
                  path === '/members' ? forMembers : `for ${caller ?? 'nobody'}`,
                )
                if (caller) expect(isVarnishHit(response), path).to.equal(false)
              }
            }
          }
          async function oldPages() {
            const right = await rightAnswers()
            const old = []
            for (const path of [...PAGES, ...PAGES])
              if ((await read(path)) !== right.get(path)) old.push(path)
            return old
          }
          async function settle() {
            const isEmpty = async (app) => (await app.get('/backlog')).text === '0'
            await until(async () => (await Promise.all(apps.map(isEmpty))).every(Boolean), 60_000)
          }

          expect(await oldPages()).to.deep.equal([])
          for (const kinds of [NAMED, ['pattern'], ['clear'], NAMED]) {
            for (const kind of [...kinds, ...kinds]) {
              const id = random.below(IDS)
              const racing = times(12, (at) => (at < 3 ? `/${kind}/${id}` : random.pick(PAGES)))
              await Promise.all([write(random.pick(apps), kind, id), ...racing.map(read)])
            }
            await readPrivately()
            await settle()
            expect(await oldPages(), kinds.join()).to.deep.equal([])
          }

          await apps[0].post('/jam')
          await Promise.all(NAMED.map((kind) => write(apps[0], kind)))
          await until(async () => (await apps[1].get('/backlog')).text !== '0')
          await kill(children[0])
          await run(0)
          await settle()
          expect(await oldPages()).to.deep.equal([])
          expect(hits / reads).to.be.above(0.5)
        })
      }),
    ),
  )
