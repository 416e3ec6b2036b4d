import { request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { mochaHooks } from '../../test/support/cleanup.js'
import { seeded } from '../../test/support/random.js'
import { progress, publish, table } from '../lib/report.js'
import { startFleet } from './fleet.js'

const quick = process.argv.includes('--quick')
const [REQUESTS, ROUNDS] = quick ? [0, 1] : [1_000_000, 4]
const [ITEMS, CLIENTS, LEASE_MS, HANDLER_MS] = [20, 12, 1000, 5]
// These are never written, so a fault that drops entries shows as a burst of runs.
const ARTICLES = 200
const CALM = 'None'

const random = seeded(1)
const items = Array.from({ length: ITEMS + ARTICLES }, () => ({
  version: 0,
  confirmedAt: [],
  newest: 0,
  made: new Map(),
  writing: 0,
}))
const rows = new Map()
let phase
function enter(name) {
  const zero = {
    requests: 0,
    writes: 0,
    leaks: 0,
    inside: 0,
    outside: 0,
    failed: 0,
    runs: 0,
    misses: 0,
    repeated: [],
    perSecond: 0,
    atOnce: 0,
  }
  rows.set(name, (phase = rows.get(name) ?? zero))
}
enter('A cold start')

const lastSecond = []
let running = 0
function countLoad() {
  const now = performance.now()
  lastSecond.push(now)
  while (lastSecond[0] < now - 1000) lastSecond.shift()
  phase.perSecond = Math.max(phase.perSecond, lastSecond.length)
  phase.atOnce = Math.max(phase.atOnce, ++running)
  setTimeout(() => running--, HANDLER_MS)
}

let lastRun = 0
/** Runs that the cache would not store, since a write had overtaken their request. */
const overtaken = new Set()

/** A miss is an entry that nobody has made since the last write to its item was over. */
async function onCall({ read, write, entry }) {
  const item = items[read ?? write]
  if (write !== undefined) return (item.made.clear(), { version: ++item.version })
  const run = ++lastRun
  if (entry) {
    phase.runs++
    countLoad()
    if (item.made.has(entry)) phase.repeated.push(item.made.get(entry))
    else phase.misses++
    if (item.writing === 0) item.made.set(entry, run)
  }
  return sleep(HANDLER_MS, { version: item.version, run })
}

const send = ({ port, agent }, method, path, headers) =>
  new Promise((resolve, reject) => {
    const outgoing = request(
      { host: '127.0.0.1', port, agent, method, path, headers, timeout: 20_000 },
      (response) => {
        let text = ''
        response.on('data', (chunk) => (text += chunk)).on('error', reject)
        response.on('end', () =>
          response.statusCode === 200
            ? resolve({ ...JSON.parse(text), status: response.headers['cache-status'] })
            : reject(new Error(text)),
        )
      },
    )
    outgoing
      .on('timeout', () => outgoing.destroy(new Error('no answer')))
      .on('error', reject)
      .end()
  })

async function read(slot, worker, item) {
  const [route, user, id = item] = random.pick([
    ['items'],
    ['items'],
    ['items', undefined, ITEMS + random.below(ARTICLES)],
    ['items', undefined, ITEMS + random.below(ARTICLES)],
    ['me', 'ada'],
    ['me', 'bob'],
    ['items', random.chance(0.1) ? 'ada' : undefined],
  ])
  const [{ newest, confirmedAt }, began] = [items[id], performance.now()]
  const body = await send(worker, 'GET', `/${route}/${id}`, user && { cookie: user })
  if (body.user !== user || body.id !== String(id) || body.release !== String(worker.release))
    phase.leaks++
  if (body.status.includes('detail=invalidated')) overtaken.add(body.run)
  if (body.version >= newest) return
  const since = began - Math.min(...confirmedAt.slice(body.version + 1).filter(Boolean))
  phase[began < slot.outageUntil && since <= LEASE_MS ? 'inside' : 'outside']++
}

async function write(slot, worker, id) {
  items[id].writing++
  const { version, confirmed } = await send(worker, 'POST', `/write/${id}`).finally(
    () => items[id].writing--,
  )
  phase.writes++
  if (!confirmed) return
  items[id].confirmedAt[version] = performance.now()
  items[id].newest = Math.max(items[id].newest, version)
}

const total = (field) => [...rows.values()].reduce((sum, row) => sum + row[field], 0)
let stopped = false
async function client(slot, step, pause) {
  while (!stopped) {
    if (slot.worker.killed || pause) await sleep(pause ?? 20)
    const { worker } = slot
    if (worker.killed) continue
    worker.pending++
    await step(slot, worker, random.below(ITEMS)).catch((error) => {
      if (!worker.killed) (phase.failed++, console.error(`A request failed: ${error.message}`))
    })
    worker.pending--
    phase.requests++
  }
}

const { slots, faults, recovered } = await startFleet(onCall)
const clients = slots.flatMap((slot) => [
  client(slot, write, 100),
  ...Array.from({ length: CLIENTS }, () => client(slot, read)),
])
await sleep(4000)
enter(CALM)
for (let round = 0; round < ROUNDS || total('requests') < REQUESTS; round++) {
  for (const [name, fault] of Object.entries(faults)) {
    progress(`${total('requests').toLocaleString('en')} requests. ${name}`)
    await sleep(2000)
    enter(name)
    await fault(slots[round % slots.length]).then(recovered)
    enter(CALM)
  }
}
stopped = true
await Promise.all(clients)
await Promise.all(slots.map(({ worker }) => worker.child.stop()))
await mochaHooks.afterEach()

const FIELDS = ['requests', 'writes', 'leaks', 'inside', 'outside', 'failed']
for (const row of rows.values())
  row.excused = row.repeated.filter((run) => overtaken.has(run)).length
const all = Object.fromEntries(
  [...FIELDS, 'runs', 'misses', 'excused'].map((field) => [field, total(field)]),
)
for (const field of ['perSecond', 'atOnce'])
  all[field] = Math.max(...[...rows.values()].map((row) => row[field]))
const markdown = table(
  [
    'Fault',
    'Requests',
    'Writes',
    'Leaks',
    'Old reads in the window',
    'Outside it',
    'Failed',
    'Runs for a miss',
    'Less overtaken runs',
    'Peak runs a second',
    'Most at once',
  ],
  [...rows, ['**All**', all]].map(([name, row]) => [
    name,
    ...FIELDS.map((field) => row[field].toLocaleString('en')),
    (row.runs / row.misses).toFixed(2),
    ((row.runs - row.excused) / row.misses).toFixed(2),
    row.perSecond,
    row.atOnce,
  ]),
)
progress('')
console.log(markdown)
if (!quick)
  await publish('chaos', markdown, { page: 'docs/internals/proof.md', command: 'npm run chaos' })
process.exit(all.leaks + all.outside + all.failed > 0 ? 1 : 0)
