import { app, compare, ratio } from '../lib/compare.js'
import { median, table, targetRow, whole } from '../lib/report.js'
import { hits } from '../lib/scenarios.js'

const PAIRS = {
  'Front mount with a rule': ['front', 'bare'],
  'Express, behind the usual middleware': ['herdless', 'ready'],
  'Fastify, behind the usual plugins': ['herdlessFastify', 'readyFastify'],
}

export default async function () {
  const rows = []
  for (const [title, names] of Object.entries(PAIRS)) {
    const contenders = { own: app(names[0]), ready: app(names[1]) }
    const { own, ready } = await compare(title, contenders, { ...hits(2000), starts: 2, turns: 8 })
    const [, ...verdict] = targetRow(title, 0.95, ratio(own, ready))
    rows.push([
      title,
      ...[own, ready].map(({ micros }) => `${whole(median(micros))} µs`),
      ...verdict,
    ])
  }
  return table(['A 2 KB hit', 'herdless', 'A ready buffer', 'Target', 'Measured', ''], rows)
}
