import { compare, ratio } from '../lib/compare.js'
import { median, table } from '../lib/report.js'
import { startApp } from '../lib/server.js'

const bytes = 2000
const SET_UPS = {
  '`metrics: false`': { metrics: false },
  'Statistics, the default': {},
  'Statistics and Prometheus': { prometheus: true },
  'Statistics, and every request traced': { tracing: true },
}

export default async function () {
  const columns = []
  for (const [app, name] of [
    ['herdless', 'Express'],
    ['herdlessFastify', 'Fastify'],
  ]) {
    const contenders = Object.entries(SET_UPS).map(([title, own]) => [
      title,
      () => startApp(app, { bytes, ...own }),
    ])
    const samples = Object.values(
      await compare(`telemetry in ${name}`, Object.fromEntries(contenders), { bytes, care: 3 }),
    )
    const more = (own) =>
      (100 * (ratio(samples[0], own) - 1)).toLocaleString('en', {
        signDisplay: 'always',
        maximumFractionDigits: 1,
      })
    columns.push(
      samples.map((own, row) => `${median(own).toFixed(1)} µs${row > 0 ? ` (${more(own)}%)` : ''}`),
    )
  }
  const rows = Object.keys(SET_UPS).map((title, row) => [
    title,
    ...columns.map((column) => column[row]),
  ])
  return table(['A 2 KB hit', 'Express', 'Fastify'], rows)
}
