import { moduleCache } from '../engine/drivers.js'
import type { Engine } from '../engine/engine.js'

const modules = moduleCache()

/** What each loaded CommonJS module exports whose path matches. */
export const loadedModules = (path: RegExp): unknown[] =>
  Object.keys(modules)
    .filter((file) => path.test(file))
    .map((file): unknown => modules[file]?.exports)

/**
 * An ORM may bring its own copy of a driver, as pg-promise does, and may load it late. So this calls
 * `instrument` now, and again as entries are stored, ever less often. That says whether it found a new
 * copy. The result stops it.
 */
export function followLoaded(engine: Engine, instrument: () => boolean): () => void {
  instrument()
  let stored = 0
  return engine.reporter.on('cache.set', () => {
    // What was stored so far may have been read through the new copy, and so lack its tags.
    if (Number.isInteger(Math.log2(++stored)) && instrument()) void engine.clear({ cause: 'sql' })
  })
}
