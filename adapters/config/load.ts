import { dirname } from 'node:path'
import { type CacheOptions, checkCacheOptions } from '../../src/cache-options.js'
import { buildTopology, checkTierSpecs } from '../../src/engine/topology.js'
import { checkMountOptions } from '../../src/mount/mount.js'
import { asGiven, fields, text } from '../../src/options/check.js'
import type { MountOptions } from '../../src/rules/options.js'
import { RuleSet } from '../../src/rules/rule-set.js'
import { BASE_RULE, extendRule, RULE_CHECKS } from '../../src/rules/rule.js'
import { WATCH_CHECKS, type WatchPostgresOptions } from '../postgres/watching/options.js'
import { checkTables } from '../postgres/watching/tables.js'
import { substitute } from './environment.js'
import { schema } from './schema.js'
import { Source } from './source.js'
import { storesIn } from './stores.js'
import { decodeText, readFile } from './text.js'
import { checkWarm, type WarmConfig } from './warm.js'

export interface Config {
  /** The options for `createCache`. */
  readonly cache: CacheOptions
  /** The options for `httpCache` or `withCache`, apart from `cache` itself. */
  readonly http: Omit<MountOptions<unknown, unknown>, 'cache'>
  /** The arguments for `watchPostgres`, or undefined if the file has no `postgres` section. */
  readonly postgres: { readonly url: string; readonly options: WatchPostgresOptions } | undefined
  /** The settings for `herdless warm`. */
  readonly warm: WarmConfig
}

export type Environment = Readonly<Record<string, string | undefined>>

const CACHE_OPTIONS: readonly (keyof CacheOptions)[] = [
  'name',
  'enabled',
  'version',
  'consistency',
  'maxConcurrentRuns',
  'breaker',
  'values',
  'observeValues',
  'replicaLag',
  'metrics',
  'tracing',
]

const checkSections = fields(
  Object.fromEntries(Object.keys(schema.properties ?? {}).map((name) => [name, asGiven])),
)

/** Loads a config file. Returns the options, and the plain data that they were built from. */
export async function load(
  path: string,
  env: Environment,
): Promise<{ config: Config; data: Record<string, unknown> }> {
  const source = new Source(path, decodeText(await readFile(path), path))
  const given = substitute(source, env)
  const data = await source.checked([], '', () => checkSections(given, ''))
  if (Object.keys(data).length === 0)
    process.emitWarning(
      `${path} sets nothing, so the defaults apply, and no rule has a ttl.`,
      'HerdlessWarning',
    )
  const { stores, rules = {}, routes, limits, postgres, warm = {} } = data
  const own = CACHE_OPTIONS.filter((name) => data[name] !== undefined)
  const cache: CacheOptions = Object.fromEntries(own.map((name) => [name, data[name]]))

  await source.checked([], '', () => checkCacheOptions(cache, ''))
  if (stores !== undefined) {
    cache.store = await storesIn(source, stores, dirname(path))
    await source.checked(['stores'], 'store', () =>
      buildTopology(checkTierSpecs(cache.store, 'store'), cache.consistency === 'eventual'),
    )
  }
  await source.checked([], '', () => {
    const defaults = fields(RULE_CHECKS)(rules, 'rules')
    extendRule(BASE_RULE, defaults, 'rules')
    // The mount gives the warnings when it is made.
    new RuleSet(defaults, routes, { emptyParams: false, mountParams: undefined }, { warn() {} })
    checkMountOptions({ limits }, '')
    checkWarm(warm, 'warm')
    if (postgres === undefined) return
    const { url, tables } = fields({ ...WATCH_CHECKS, url: text })(postgres, 'postgres')
    text(url, 'postgres.url')
    if (!tables) checkTables(tables, 'postgres.tables')
  })

  const { url, ...options } = (postgres ?? {}) as WatchPostgresOptions & { url?: string }
  const http = {
    ...(rules as object),
    ...(routes !== undefined && { routes }),
    ...(limits !== undefined && { limits }),
  }
  const config = {
    cache,
    http: http as Config['http'],
    postgres: url ? { url, options } : undefined,
    warm: warm as WarmConfig,
  }
  return { config, data }
}
