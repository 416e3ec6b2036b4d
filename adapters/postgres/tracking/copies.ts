import type { Engine } from '../../../src/engine/engine.js'
import { followLoaded, loadedModules } from '../../../src/sql/copies.js'
import { instrumentClients, instrumentPools } from './instrument.js'
import { isSupportedClient } from './internals.js'

/** Instruments every copy of pg that is loaded, and says whether one was new. */
function instrumentCopies(): boolean {
  let isNew = false
  for (const copy of loadedModules(/[\\/]pg[\\/]lib[\\/]index\.js$/)) {
    const { Client, Pool } = copy as Record<string, { prototype: object } | undefined>
    if (!Client || !Pool || !isSupportedClient(Client.prototype)) continue
    if (instrumentClients(Client.prototype)) isNew = true
    instrumentPools(Pool.prototype)
  }
  return isNew
}

export const followCopies = (engine: Engine) => followLoaded(engine, instrumentCopies)
