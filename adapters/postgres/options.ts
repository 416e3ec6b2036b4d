import { boolean, type Check, invalid } from '../../src/options/check.js'
import { type Duration, positiveDuration } from '../../src/options/duration.js'
import { checkTables, type TableRules } from './tables.js'

export interface PostgresSqlOptions {
  /** Apps with different rules for one table need one each. Default `'herdless'`. */
  channel?: string
  /** Gives the SQL that removes the triggers. */
  uninstall?: boolean
}

export interface WatchPostgresOptions extends Pick<PostgresSqlOptions, 'channel'> {
  tables: TableRules
  /** Installs the triggers that are missing or out of date. Default `false`. */
  install?: boolean
  /** How often the connection is tested, and how long it has to answer. Default `'5s'`. */
  heartbeat?: Duration
}

export const channel: Check<string> = (value, name) => {
  if (typeof value === 'string' && /^\w{1,63}$/.test(value)) return value
  throw invalid(name, value, "Use up to 63 letters, digits and '_'.")
}

export const WATCH_CHECKS = {
  tables: checkTables,
  channel,
  install: boolean,
  heartbeat: positiveDuration,
}
