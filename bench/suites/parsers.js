import assert from 'node:assert/strict'
import { PARSERS, repetitive } from '../../test/support/parsers.js'
import { seeded } from '../../test/support/random.js'
import { progress, table } from '../lib/report.js'

// V8 allocates large strings and arrays in a slower way, so both lengths are past that point.
const [TRIED, SHORT, LONG] = [8000, 256_000, 2_048_000]
// A quadratic parser would take hours on the long text, so one this slow on the first is not tried.
const SLOWEST_MS = 20
const SUSPECTS = 3

function timeOf(parse, text, turns, calls = 1) {
  const times = Array.from({ length: turns }, () => {
    const started = performance.now()
    Array.from({ length: calls }, () => parse(text))
    return (performance.now() - started) / calls
  })
  return Math.min(...times)
}

/** The slowest of many texts are made 8 times as long. Quadratic time would grow 64 times. */
export default function ({ quick }) {
  const shapes = quick ? 100 : 500
  const faults = []
  const results = Object.entries(PARSERS).map(([name, parse]) => {
    progress(`parsers: ${name}`)
    const random = seeded(1)
    const tried = Array.from({ length: shapes }, () => repetitive(random)).map((make) => ({
      make,
      ms: timeOf(parse, make(TRIED), 2),
    }))
    const suspects = tried.sort((a, b) => b.ms - a.ms).slice(0, SUSPECTS)
    const grown = suspects.map(({ make, ms }) => {
      assert(ms < SLOWEST_MS, `${name} took ${ms.toFixed(0)} ms on ${JSON.stringify(make.shape)}`)
      const [short, long] = [
        timeOf(parse, make(SHORT), 2, LONG / SHORT),
        timeOf(parse, make(LONG), 2),
      ]
      // What takes microseconds is too noisy for a ratio.
      const growth = long / Math.max(short, 0.05)
      if (growth > 32)
        faults.push(`${name} grew ${growth.toFixed(0)} times on ${JSON.stringify(make.shape)}`)
      return { growth, short }
    })
    return {
      name,
      growth: Math.max(...grown.map((one) => one.growth)),
      short: Math.max(...grown.map((one) => one.short)),
    }
  })
  assert.deepEqual(faults, [])
  const worst = (field) => results.toSorted((a, b) => b[field] - a[field])[0]
  return table(
    [
      `Of ${results.length} parsers, with ${shapes.toLocaleString('en')} texts each`,
      'The worst',
      'Which',
    ],
    [
      ['Time for 256,000 characters', `${worst('short').short.toFixed(1)} ms`, worst('short').name],
      [
        'Growth for 8 times the length',
        `${worst('growth').growth.toFixed(0)}x`,
        worst('growth').name,
      ],
    ],
  )
}
