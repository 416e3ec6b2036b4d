// node examples/tiers.js
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createCache, memoryStore, prefixRouter } from 'herdless'
import { sqliteStore } from 'herdless/sqlite'

const folder = mkdtempSync(join(tmpdir(), 'herdless-example-'))

async function run(title) {
  // Reports are slow to make, so they also go to disk. Everything else stays in memory.
  const disk = prefixRouter({ 'report:': sqliteStore(join(folder, 'cache.db')), '': [] })
  const cache = createCache({ store: [memoryStore({ maxTtl: '1m' }), disk] })

  console.log(title)
  for (const key of ['report:sales', 'report:sales', 'greeting']) {
    let source = 'its loader'
    const stop = cache.on('cache.hit', ({ tier }) => (source = tier))
    await cache.getOrSet(key, () => `the ${key}`, { ttl: '1d' })
    stop()
    console.log(`  ${key} came from ${source}`)
  }
  await cache.close()
}

await run('A first start')
await run('After a restart')
rmSync(folder, { recursive: true })
