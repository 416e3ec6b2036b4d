import assert from 'node:assert/strict'
import { effort } from '../lib/compare.js'
import { load } from '../lib/load.js'
import { median, progress, publish, table, whole } from '../lib/report.js'
import { hits, misses } from '../lib/scenarios.js'
import { startApp } from '../lib/server.js'

const bytes = 2000
const HANDLER_MS = [0, 1, 10]
const FRAMEWORKS = {
  Express: ['uncached', 'herdless'],
  Fastify: ['uncachedFastify', 'herdlessFastify'],
}

/**
 * The CPU time of a request that runs the handler. The server counts both, because wrk leaves out
 * the requests that are under way when it stops, and with a slow handler those are many.
 */
async function runCost(server, request, handlerMs) {
  await server.settled()
  const before = await server.usage({ handlerMs })
  const { requests } = await load(server, request, 1)
  const after = await server.settled()
  assert(after.runs - before.runs >= requests, 'A request did not run the handler')
  return (after.micros - before.micros) / (after.runs - before.runs)
}

async function hitCost(server, request) {
  const { runs: before } = await server.settled()
  const { micros } = await load(server, request, 1)
  // The misses may have evicted the entry, and then one request stores it again.
  assert((await server.runs()) - before <= 1, 'The handler ran during hits')
  return micros
}

/** Solves `rate * hit + (1 - rate) * miss = none` for the rate. */
const breakEven = ({ none, miss, hit }) => Math.max(0, (miss - none) / (miss - hit))

const percent = (rate) => (rate >= 1 ? 'Never' : `${(100 * rate).toFixed(rate < 0.1 ? 1 : 0)}%`)

/** Gives the turns for each of the handler's costs. */
async function measure(framework, names) {
  const [uncached, cached] = await Promise.all(
    names.map((name) => startApp(name, { bytes, plain: true })),
  )
  const [hit, miss] = [await hits(bytes).prepare(cached), await misses(bytes).prepare(cached)]
  for (let second = 0; second < Math.min(4, effort.warmUp); second++)
    for (const server of [uncached, cached]) await load(server, miss, 1)
  await hitCost(cached, hit)

  const turns = HANDLER_MS.map(() => [])
  const count = Math.min(5, effort.turns)
  for (let turn = 1; turn <= count; turn++) {
    progress(`break-even in ${framework}: turn ${turn} of ${count}`)
    const costs = { hit: await hitCost(cached, hit) }
    for (const [index, ms] of HANDLER_MS.entries()) {
      costs.none = await runCost(uncached, miss, ms)
      costs.miss = await runCost(cached, miss, ms)
      turns[index].push({ ...costs })
    }
    await cached.usage({ handlerMs: 0 })
  }
  await Promise.all([uncached.stop(), cached.stop()])
  return turns
}

export default async function ({ quick }) {
  const [rows, summary] = [[], []]
  for (const [framework, names] of Object.entries(FRAMEWORKS)) {
    const results = await measure(framework, names)
    const rates = results.map((turns) => percent(median(turns.map(breakEven))))
    summary.push([framework, ...rates])
    for (const [index, turns] of results.entries()) {
      const costs = ['none', 'miss', 'hit'].map((kind) => median(turns.map((turn) => turn[kind])))
      const cells = costs.map((micros) => `${whole(micros)} µs`)
      rows.push([framework, `${HANDLER_MS[index]} ms`, ...cells, rates[index]])
    }
  }
  if (!quick) {
    const head = [
      'Hit rate from which caching saves CPU',
      ...HANDLER_MS.map((ms) => `${ms} ms handler`),
    ]
    await publish('break-even', table(head, summary), { page: 'README.md', command: null })
  }
  return table(['Framework', "Handler's CPU", 'No cache', 'A miss', 'A hit', 'Pays from'], rows)
}
