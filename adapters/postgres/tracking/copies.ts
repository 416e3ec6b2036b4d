import type { Engine } from '../../../src/engine/engine.js'
import { instrumentClients, instrumentPools } from './instrument.js'
import { isSupportedClient } from './internals.js'

// The cache is the same for every path. Bundlers would rewrite an imported `createRequire`.
const { cache: modules } = process.getBuiltinModule('node:module').createRequire(process.execPath)

/** Instruments every copy of pg that is loaded, and says whether one was new. */
function instrumentCopies(): boolean {
  let isNew = false
  for (const file of Object.keys(modules)) {
    if (!/[\\/]pg[\\/]lib[\\/]index\.js$/.test(file)) continue
    const { Client, Pool } = modules[file]?.exports as Record<
      string,
      { prototype: object } | undefined
    >
    if (!Client || !Pool || !isSupportedClient(Client.prototype)) continue
    if (instrumentClients(Client.prototype)) isNew = true
    instrumentPools(Pool.prototype)
  }
  return isNew
}

/**
 * An ORM may bring its own copy of pg, as pg-promise does, and may load it late. So this looks now,
 * and again as entries are stored, ever less often. It returns a function that stops that.
 */
export function followCopies(engine: Engine): () => void {
  instrumentCopies()
  let stored = 0
  return engine.reporter.on('cache.set', () => {
    // What was stored so far may have been read through the new copy, and so lack its tags.
    if (Number.isInteger(Math.log2(++stored)) && instrumentCopies())
      void engine.clear({ cause: 'sql' })
  })
}
