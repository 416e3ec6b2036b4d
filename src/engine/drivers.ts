import type { SqlHooks } from './sql-hooks.js'

/** Database drivers by package name, with the prefix of their tags where they can be tracked. */
const DRIVERS: Readonly<Record<string, string | undefined>> = {
  pg: 'pg',
  postgres: 'pg',
  mysql2: 'mysql',
  mongodb: 'mongo',
  mysql: undefined,
  mariadb: undefined,
  sqlite3: undefined,
  'better-sqlite3': undefined,
  tedious: undefined,
  oracledb: undefined,
  'cassandra-driver': undefined,
}

/** Every loaded CommonJS module by its path. Bundlers would rewrite an imported `createRequire`. */
export const moduleCache = () =>
  process.getBuiltinModule('node:module').createRequire(process.execPath).cache

/** The drivers that the process has loaded and the cache does not follow. A bundled one is not seen. */
export function untrackedDrivers(sql: SqlHooks | undefined): string[] {
  const loaded = new Set(
    Object.keys(moduleCache()).map((file) => /.*node_modules[\\/]([^\\/]+)/.exec(file)?.[1]),
  )
  return Object.entries(DRIVERS)
    .filter(([name, kind]) => loaded.has(name) && !(kind && sql?.tracks(kind)))
    .map(([name]) => name)
}
