import { fileURLToPath } from 'node:url'
import { fields, invalid, isRecord, text } from '../../src/options/check.js'
import { type Config, type Environment, load } from './load.js'

export type { Config }
export type { WarmConfig } from './warm.js'

export interface LoadConfigOptions {
  /** The variables that `${NAME}` is looked up in. Default: `process.env`. */
  env?: Environment
}

function env(value: unknown, name: string): Environment {
  if (isRecord(value)) return value as Environment
  throw invalid(name, value, 'Use an object such as process.env.')
}

/**
 * Reads a YAML or JSON config file, and validates it with the same checks as options in code.
 *
 * @example
 * const config = await loadConfig('herdless.yaml')
 * app.use(httpCache({ cache: createCache(config.cache), ...config.http }))
 */
export async function loadConfig(
  path: string | URL,
  options: LoadConfigOptions = {},
): Promise<Config> {
  const file = path instanceof URL ? fileURLToPath(path) : text(path, "loadConfig()'s path")
  return (await load(file, fields({ env })(options, 'loadConfig()').env ?? process.env)).config
}
