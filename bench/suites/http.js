import { compare, ratio } from '../lib/compare.js'
import { median, table } from '../lib/report.js'
import { startApp } from '../lib/server.js'

const app = (name) => (scenario) => startApp(name, { bytes: scenario.bytes })

export default async function () {
  const contenders = { herdless: app('herdless'), apicache: app('apicache') }
  const { herdless, apicache } = await compare('2 KB hits', contenders, { bytes: 2000 })
  const micros = (samples) => `${median(samples).toFixed(1)} µs`
  return table(
    ['A 2 KB hit in Express', 'herdless', 'apicache', 'ratio'],
    [['CPU', micros(herdless), micros(apicache), `${ratio(herdless, apicache).toFixed(2)}x`]],
  )
}
