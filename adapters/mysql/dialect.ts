import { SqlTags } from '../../src/entry/sql-tags.js'
import type { Dialect } from '../../src/sql/driver.js'

export const MYSQL: Dialect = {
  tags: new SqlTags('mysql'),
  setUp: 'trackMysql()',
  observers: new Set(),
  mayLackRollback: true,
}

/** The server's own schemas. Their tables change with no write that could be tracked. */
export const SYSTEM_SCHEMAS = ['information_schema', 'mysql', 'performance_schema', 'sys']

/**
 * The name that the catalog and the tags know a table by. Some servers ignore its case, so two tables
 * that differ only in that share their tags. A system table must not pass for one of the app's.
 */
export function tableName(name: string, schema = ''): string {
  const isSystem = SYSTEM_SCHEMAS.includes(schema.toLowerCase())
  return (isSystem ? `${schema}.${name}` : name).toLowerCase()
}
