import { createCache, memoryStore } from '../herdless.js'
import { progress, table } from '../lib/report.js'
import { zipf } from '../lib/zipf.js'

const [KEYS, CALLS] = [100_000, 400_000]
const POLICIES = ['s3-fifo', 'lfu', 'lru']

const LOADS = {
  Zipf: {},
  'Zipf and a scan': { scan: true },
  'Zipf that shifts, and a scan': { scan: true, shifts: 4 },
}

function hitRate(eviction, maxEntries, { scan, shifts = 1 }) {
  let runs = 0
  const cache = createCache({ store: memoryStore({ maxEntries, eviction }) })
  const read = cache.wrapSync(() => ++runs)
  const rank = zipf(KEYS)
  let hits = 0
  for (let call = 0; call < CALLS; call++) {
    if (scan) read('scanned', call)
    const before = runs
    read(Math.floor((call * shifts) / CALLS), rank())
    if (runs === before) hits++
  }
  return `${((100 * hits) / CALLS).toFixed(1)}%`
}

export default function () {
  const rows = Object.entries(LOADS).flatMap(([title, load]) =>
    [1000, 10_000].map((size) => {
      progress(`eviction: ${title}, ${size} entries`)
      return [
        title,
        size.toLocaleString('en'),
        ...POLICIES.map((name) => hitRate(name, size, load)),
      ]
    }),
  )
  return table(['Load', 'Entries', ...POLICIES.map((name) => `\`${name}\``)], rows)
}
