import { mochaHooks } from '../../test/support/cleanup.js'
import { newDatabase } from '../../test/support/servers.js'
import { load } from '../lib/load.js'
import { median, progress, table, whole } from '../lib/report.js'
import { startApp } from '../lib/server.js'
import { PRODUCTS, SCHEMA } from '../servers/shop.js'

const SET_UPS = {
  'no cache': 'No cache',
  apicache: 'apicache, cleared by hand',
  tracking: 'herdless with `trackPostgres`',
}
const SECONDS = 3

/** Starts each set-up on a database of its own. */
export async function startShops() {
  const field = []
  for (const [invalidation, name] of Object.entries(SET_UPS)) {
    const database = await newDatabase()
    await database.query(SCHEMA)
    const server = await startApp('shop', {
      bytes: 100,
      database: database.url,
      invalidation,
      usual: true,
    })
    field.push({ name, invalidation, server, turns: [] })
  }
  return field
}

export async function stopShops(field) {
  await Promise.all(field.map(({ server }) => server.stop()))
  await mochaHooks.afterEach()
  await mochaHooks.afterAll()
}

export default async function ({ quick }) {
  const field = await startShops()
  const [warmUp, turns] = quick ? [1, 3] : [4, 7]
  for (let turn = -warmUp; turn < turns; turn++) {
    progress(`shop: turn ${turn + warmUp + 1} of ${warmUp + turns}`)
    for (const one of field) {
      const before = await one.server.runs()
      const urls = () => ['zipf', PRODUCTS, turn + warmUp + 1, 'writes']
      const { requests, p99Ms } = await load(one.server, { urls }, SECONDS)
      const queries = (1000 * ((await one.server.runs()) - before)) / requests
      if (turn >= 0) one.turns.push([requests / SECONDS, p99Ms, queries])
    }
  }
  await stopShops(field)
  const rows = field.map(({ name, turns }) => {
    const [rate, p99, queries] = [0, 1, 2].map((at) => median(turns.map((turn) => turn[at])))
    return [name, whole(rate), `${whole(p99)} ms`, whole(queries)]
  })
  return table(
    ['The shop', 'Requests a second', 'p99', 'Reads of the database for 1,000 requests'],
    rows,
  )
}
