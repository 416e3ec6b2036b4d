import { writeFileSync } from 'node:fs'
import { barChart } from '../lib/chart.js'
import { app, compare, ratio } from '../lib/compare.js'
import { proxies } from '../lib/proxies.js'
import { median, publish, table, targetRow, whole } from '../lib/report.js'
import { hits, misses, notModified, zipf } from '../lib/scenarios.js'

const [SMALL, LARGE] = [2000, 100_000]

const LABELS = {
  bare: 'node:http, a ready buffer',
  front: 'herdless, front mount',
  herdlessFastify: 'herdless in Fastify',
  herdless: 'herdless in Express',
  varnish: 'Varnish',
  nginx: 'nginx',
  dedupe: 'async-cache-dedupe in Fastify',
  apicache: 'apicache in Express',
  routeCache: 'route-cache in Express',
  bento: 'BentoCache in Express',
  ocache: 'ocache in Express',
  uncached: 'Express with no cache',
  uncachedFastify: 'Fastify with no cache',
}
const OURS = ['front', 'herdlessFastify', 'herdless']
const IN_EXPRESS = ['apicache', 'routeCache', 'bento', 'ocache']
const UNCACHED = ['uncached', 'uncachedFastify']
const PROXIES = Object.keys(proxies)

const COLUMNS = {
  small: ['2 KB hit', hits(SMALL), ['bare', ...OURS, ...PROXIES, 'dedupe', ...IN_EXPRESS]],
  large: ['100 KB hit', hits(LARGE), [...OURS, 'dedupe', 'apicache', 'ocache']],
  unchanged: ['304', notModified(SMALL), OURS],
  miss: ['2 KB miss', misses(SMALL), [...OURS, 'apicache', 'ocache', ...UNCACHED]],
  zipf: ['Zipf mix (hit rate)', zipf(SMALL, 100_000), OURS],
}

const TARGETS = [
  ['Front mount against apicache, 2 KB', 'small', 'front', 'apicache', 3.5],
  ['Front mount against Varnish', 'small', 'front', 'varnish', 1],
  ['Express against apicache, 2 KB', 'small', 'herdless', 'apicache', 1],
  ['Express against apicache, 100 KB', 'large', 'herdless', 'apicache', 10],
  ['Fastify against async-cache-dedupe, 2 KB', 'small', 'herdlessFastify', 'dedupe', 1.2],
  ['Fastify against async-cache-dedupe, 100 KB', 'large', 'herdlessFastify', 'dedupe', 10],
  ['A miss against Express with no cache', 'miss', 'herdless', 'uncached', 0.85],
  [
    'The same, with no other middleware and a header that splits the entry',
    'split',
    'herdless',
    'uncached',
    0.85,
  ],
  ['Front mount, 1,000 rules against 10', 'rules', 'many', 'few', 0.9],
]

function cell(result, column) {
  if (!result) return ''
  const micros = whole(median(result.micros))
  return column === 'zipf' ? `${micros} (${Math.round(100 - 100 * median(result.ran))}%)` : micros
}

export default async function ({ quick }) {
  const results = {}
  for (const [column, [title, scenario, names]] of Object.entries(COLUMNS)) {
    const contenders = Object.fromEntries(names.map((name) => [name, proxies[name] ?? app(name)]))
    results[column] = await compare(title, contenders, scenario)
  }
  const rules = { few: app('front', { rules: 10 }), many: app('front', { rules: 1000 }) }
  const pair = { herdless: app('herdless'), uncached: app('uncached') }
  results.split = await compare('split misses', pair, misses(SMALL, { plain: true }, '/observed/'))
  results.rules = await compare('rules', rules, hits(SMALL))

  const columns = Object.keys(COLUMNS)
  const names = Object.keys(LABELS).filter((name) =>
    columns.some((column) => results[column][name]),
  )
  const rows = names.map((name) => [
    LABELS[name],
    ...columns.map((column) => cell(results[column][name], column)),
  ])
  const targets = TARGETS.map(([title, column, own, other, goal]) => {
    if (!results[column][other]) return [title, `${goal}x`, 'Not installed', '']
    return targetRow(title, goal, ratio(results[column][own], results[column][other]))
  })
  if (!quick) {
    writeChart(results.small)
    await writeReadme(results)
  }
  return [
    table(['µs of CPU for a request', ...columns.map((column) => COLUMNS[column][0])], rows),
    table(['Speed, as a ratio', 'Target', 'Measured', ''], targets),
  ].join('\n\n')
}

function writeReadme(results) {
  const columns = ['small', 'large', 'miss']
  const labels = { ...LABELS, front: 'herdless, [front mount](docs/reference/front-mount.md)' }
  const rows = [...OURS, 'apicache', 'ocache', 'varnish', ...UNCACHED]
    .filter((name) => columns.some((column) => results[column][name]))
    .map((name) => [
      labels[name],
      ...columns
        .map((column) => results[column][name])
        .map((one) => (one ? `${cell(one)} µs` : '')),
    ])
  const head = ['', ...columns.map((column) => `A ${COLUMNS[column][0]}`)]
  return publish('http', table(head, rows), { page: 'README.md', command: null })
}

function writeChart(results) {
  const rate = ({ micros }) => Math.round(1e4 / median(micros)) * 100
  const bars = Object.entries(results).map(([name, result]) => [
    LABELS[name],
    rate(result),
    OURS.includes(name),
  ])
  const svg = barChart(
    '2 KB hits for a second of CPU',
    bars.sort((a, b) => b[1] - a[1]),
  )
  writeFileSync(new URL('../../docs/internals/hits.svg', import.meta.url), svg)
}
