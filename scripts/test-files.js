// Prints the test files of the named groups, one a line, in the order in which to start them.
import { readdirSync } from 'node:fs'

/** The folders of `test/` by group. Any other folder is in `behaviour`, so none can be left out. */
const GROUPS = {
  behaviour: [],
  servers: ['adapters', 'cdn', 'fleet', 'formats', 'mongodb', 'mysql', 'operations', 'postgres'],
  installed: ['docs', 'examples', 'installed'],
  simulation: ['simulation'],
  package: ['package'],
}

/**
 * These start first, because a long file that starts last keeps one worker busy while the others
 * idle. Files that compute are mixed with files that mostly wait for a lease to end.
 */
const SLOW = [
  'stacks/',
  'package/install',
  'simulation/simulation',
  'fleet/processes',
  'fleet/failover',
  'fleet/outage',
  'cdn/fleet',
  'installed/loaders',
  'fleet/',
  'installed/',
  'postgres/',
  'mysql/',
  'mongodb/',
  'package/',
  'operations/',
  'formats/',
  'examples/',
]

const groupOf = (file) =>
  Object.keys(GROUPS).find((name) => GROUPS[name].includes(file.split('/')[0])) ?? 'behaviour'

function rankOf(file) {
  const rank = SLOW.findIndex((start) => file.startsWith(start))
  return rank < 0 ? SLOW.length : rank
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(GROUPS)
const unknown = chosen.find((name) => !Object.hasOwn(GROUPS, name))
if (unknown) {
  console.error(`There is no group "${unknown}". Use ${Object.keys(GROUPS).join(', ')}.`)
  process.exit(2)
}

const files = readdirSync(new URL('../test', import.meta.url), { recursive: true })
  .filter((file) => file.endsWith('.test.js') && chosen.includes(groupOf(file)))
  .sort((a, b) => rankOf(a) - rankOf(b) || a.localeCompare(b))
for (const file of files) console.log(`test/${file}`)
