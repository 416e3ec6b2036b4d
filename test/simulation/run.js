import { register } from 'node:module'
import { parseArgs } from 'node:util'
import { MUTATIONS } from './mutations.js'

const USAGE = `Usage: npm run simulate -- [--histories N] [--from SEED] [--seed SEED] [--without NAME]
  --histories  how many to run (default 1000), from the seed --from (default 1)
  --seed       one history, with all that happens in it
  --without    ${Object.keys(MUTATIONS).join(', ')}`

function refuse() {
  console.error(USAGE)
  process.exit(2)
}

function readFlags() {
  const options = Object.fromEntries(
    ['histories', 'from', 'seed', 'without'].map((name) => [name, { type: 'string' }]),
  )
  try {
    return parseArgs({ options }).values
  } catch {
    refuse()
  }
}

const flags = readFlags()
const [first, count] = (
  flags.seed ? [flags.seed, 1] : [flags.from ?? 1, flags.histories ?? 1000]
).map(Number)
if (![first, count].every(Number.isSafeInteger) || (flags.without && !MUTATIONS[flags.without]))
  refuse()
if (flags.without) register('./mutations.js', import.meta.url, { data: flags.without })
const { simulate } = await import('./history.js')

let seed
function fail(what) {
  console.log(
    `Seed ${seed}: ${what}\nTo see it: npm run simulate -- --seed ${seed}${flags.without ? ` --without ${flags.without}` : ''}`,
  )
  process.exit(1)
}
process.on('uncaughtException', (error) => fail(`Promise 4 is broken: ${error.stack}`))

const totals = { histories: count }
for (seed = first; seed < first + count; seed++) {
  const { broken, seen } = await simulate(seed, flags.seed && console.log)
  if (broken) fail(broken)
  for (const [name, value] of Object.entries(seen)) totals[name] = (totals[name] ?? 0) + value
  if (process.stderr.isTTY && seed % 100 === 0)
    process.stderr.write(`${seed - first} of ${count}\r`)
}
console.log(`No promise was broken. ${JSON.stringify(totals)}`)
// Values that a history left waiting would keep the process alive.
process.exit(0)
