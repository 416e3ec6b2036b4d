import { app, compare, ratio } from '../lib/compare.js'
import { startRedis } from '../lib/redis.js'
import { median, table, targetRow, whole } from '../lib/report.js'
import { misses } from '../lib/scenarios.js'

const bytes = 2000
const ROWS = {
  none: 'No cache',
  floor: 'The floor',
  herdless: 'herdless',
  ocache: 'ocache',
}
const FRAMEWORKS = {
  Express: { none: 'uncached', floor: 'floor', herdless: 'herdless', ocache: 'ocache' },
  Fastify: { none: 'uncachedFastify', floor: 'floorFastify', herdless: 'herdlessFastify' },
}
const GOALS = { Express: 0.8, Fastify: 0.4 }

// A miss takes some seconds to be compiled well, so this has fewer starts and not a shorter warm-up.
const scenario = (settings) => ({ ...misses(bytes, settings), starts: 2, warmUp: 4, turns: 8 })

async function withRedis({ url }, title, settings) {
  const contenders = { own: app('herdless'), byHand: app('byHand') }
  const { own, byHand } = await compare(title, contenders, scenario({ ...settings, redis: url }))
  return targetRow(title, 0.7, ratio(own, byHand))
}

export default async function () {
  const [columns, targets] = [[], []]
  for (const [framework, apps] of Object.entries(FRAMEWORKS)) {
    const title = `A miss in ${framework}, against no cache`
    const contenders = Object.fromEntries(Object.entries(apps).map(([row, one]) => [row, app(one)]))
    const results = await compare(title, contenders, scenario({ plain: true }))
    columns.push(results)
    targets.push(targetRow(title, GOALS[framework], ratio(results.herdless, results.none)))
  }
  const redis = await startRedis()
  const title = 'A miss with memory and Redis, against `GET` and `SET` by hand'
  targets.push(await withRedis(redis, title, { plain: true }))
  targets.push(await withRedis(redis, 'The same, behind the usual middleware', {}))
  await redis.stop()

  const cell = (own, none) =>
    own ? `${whole(median(own.micros))} (${ratio(own, none).toFixed(2)}x)` : ''
  const rows = Object.entries(ROWS).map(([row, label]) => [
    label,
    ...columns.map((results) => cell(results[row], results.none)),
  ])
  return [
    table(['µs of CPU for a miss (speed against no cache)', ...Object.keys(FRAMEWORKS)], rows),
    table(['Speed, as a ratio', 'Target', 'Measured', ''], targets),
  ].join('\n\n')
}
