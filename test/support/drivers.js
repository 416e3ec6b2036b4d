import { createRequire } from 'node:module'
import { untrackedDrivers } from '../../dist/src/engine/drivers.js'
import { later } from './cleanup.js'

/**
 * The report looks for drivers among the loaded modules, and test files share a process. This takes
 * the drivers that other tests have loaded off that list, until the current test ends.
 */
export function forgetDrivers() {
  const { cache } = createRequire(import.meta.url)
  const loaded = untrackedDrivers()
  if (loaded.length === 0) return
  for (const [file, module] of Object.entries(cache)) {
    if (!loaded.includes(/.*node_modules[\\/]([^\\/]+)/.exec(file)?.[1])) continue
    delete cache[file]
    later(() => void (cache[file] = module))
  }
}
