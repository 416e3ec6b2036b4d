import { boolean, type Check, invalid } from '../../../src/options/check.js'
import { type Duration, positiveDuration } from '../../../src/options/duration.js'
import { checkTables, type TableRules } from './tables.js'

export interface PostgresSqlOptions {
  /**
   * The NOTIFY channel. Apps that have different rules for the same table each need their own.
   * Default: `'herdless'`.
   */
  channel?: string
  /** Returns the SQL that removes the triggers instead. Default: `false`. */
  uninstall?: boolean
}

export interface WatchPostgresOptions extends Pick<PostgresSqlOptions, 'channel'> {
  /** The tables to watch, and the tags that a change to each one invalidates. Required. */
  tables: TableRules
  /**
   * Installs any triggers that are missing or out of date. Default: `false`.
   *
   * Warning: this changes the database schema, and briefly locks the tables. To do that in a
   * migration instead, use `postgresSql`.
   */
  install?: boolean
  /** How often the connection is tested, and how long it has to answer. Default: `'5s'`. */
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
