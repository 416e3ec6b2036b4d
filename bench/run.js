import { effort } from './lib/compare.js'
import { progress, publish } from './lib/report.js'

/** What the cache itself costs an app, in about ten minutes. */
const REQUEST_PATH = ['misses', 'hits', 'entries', 'break-even', 'latency', 'functions', 'startup']

const SUITES = [
  'http',
  'shop',
  ...REQUEST_PATH,
  'audience',
  'eviction',
  'memory',
  'strain',
  'parsers',
  'round-trips',
  'redis',
  'fleet',
  'postgres',
  'forum',
  'tracking',
  'telemetry',
]

const args = process.argv.slice(2)
const flags = args.filter((arg) => ['--quick', '--smoke'].includes(arg))
const chosen = args
  .filter((arg) => !flags.includes(arg))
  .flatMap((name) => (name === 'request-path' ? REQUEST_PATH : name))
if (chosen.some((name) => !SUITES.includes(name))) {
  console.error(
    `Usage: npm run bench -- [--quick | --smoke] [request-path] [${SUITES.join('] [')}]`,
  )
  console.error(
    '  --quick       a rough figure from one short run, which is not written to the docs',
  )
  console.error('  --smoke       a still shorter run, which only shows that a suite works')
  console.error(`  request-path  short for ${REQUEST_PATH.join(' ')}`)
  process.exit(2)
}
const quick = flags.length > 0
if (quick) Object.assign(effort, { starts: 1, turns: 3 })
if (flags.includes('--smoke')) Object.assign(effort, { turns: 1, warmUp: 1, isSmoke: true })

for (const name of chosen.length > 0 ? chosen : SUITES) {
  const { default: measure } = await import(`./suites/${name}.js`)
  const markdown = await measure({ quick })
  progress('')
  console.log(`${markdown}\n`)
  if (!quick) await publish(name, markdown)
}
