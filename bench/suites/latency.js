import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { effort } from '../lib/compare.js'
import { load } from '../lib/load.js'
import { median, percentile, progress, table, targetRow, whole } from '../lib/report.js'
import { pinned } from '../lib/server.js'
import { PRODUCTS } from '../servers/shop.js'
import { startShops, stopShops } from './shop.js'

const program = fileURLToPath(new URL('../lib/arrivals.js', import.meta.url))
const ms = (value) => `${value.toFixed(1)} ms`

/** Warms every shop up at full load, and gives half of the rate that the one with no cache reached. */
async function warmUp(shops) {
  const rates = []
  for (let turn = 1; turn <= Math.min(3, effort.warmUp); turn++) {
    progress(`latency: warming up, turn ${turn}`)
    for (const { invalidation, server } of shops) {
      const { requests } = await load(server, { urls: () => ['zipf', PRODUCTS, turn, 'writes'] }, 2)
      if (invalidation === 'no cache') rates.push(requests / 2)
    }
  }
  return Math.ceil(Math.max(...rates) / 2 / 10) * 10
}

export default async function () {
  const shops = await startShops()
  const rate = await warmUp(shops)
  const generator = pinned(1, process.execPath, [program], { stdio: ['ignore', 1, 2, 'ipc'] })
  const died = generator.exited.then(() => Promise.reject(new Error('The load generator ended')))
  const [turns, seconds] = [Math.min(7, effort.turns), effort.isSmoke ? 1 : 3]
  // Turn 0 warms the generator up.
  for (let turn = 0; turn <= turns; turn++) {
    progress(`latency: turn ${turn} of ${turns}, at ${rate} requests a second`)
    for (const shop of turn % 2 ? shops : shops.toReversed()) {
      const before = await shop.server.usage()
      const plan = { rate, seconds: turn === 0 ? 1 : seconds, products: PRODUCTS, seed: turn + 1 }
      generator.send({ port: shop.server.port, ...plan })
      const [{ latencies, lags }] = await Promise.race([once(generator, 'message'), died])
      const after = await shop.server.usage()
      if (turn === 0) continue
      shop.turns.push({
        p50: median(latencies),
        p99: percentile(latencies, 0.99),
        slowest: percentile(latencies, 1),
        lag: percentile(lags, 0.99),
        micros: (after.micros - before.micros) / latencies.length,
        queries: (1000 * (after.runs - before.runs)) / latencies.length,
      })
    }
  }
  await generator.stop()
  await stopShops(shops)

  const rows = shops.map(({ name, turns }) => {
    const usual = (field) => median(turns.map((turn) => turn[field]))
    const slowest = Math.max(...turns.map((turn) => turn.slowest))
    const times = [usual('p50'), usual('p99'), slowest, usual('lag')].map(ms)
    return [name, ...times, `${whole(usual('micros'))} µs`, whole(usual('queries'))]
  })
  const turnsOf = (wanted) => shops.find(({ invalidation }) => invalidation === wanted).turns
  const [none, own] = [turnsOf('no cache'), turnsOf('tracking')]
  const share = median(own.map(({ p99 }, turn) => p99 / none[turn].p99))
  const head = ['Median', 'p99', 'Slowest', "The sender's lag, p99", 'CPU', 'Reads for 1,000']
  return [
    table([`At ${whole(rate)} requests a second`, ...head], rows),
    table(
      ['Time, as a ratio', 'Target', 'Measured', ''],
      [targetRow("The shop's p99, against no cache", 1, share, { isCost: true })],
    ),
  ].join('\n\n')
}
