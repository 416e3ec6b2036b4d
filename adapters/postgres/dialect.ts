import { POSTGRES_TAGS } from '../../src/entry/sql-tags.js'
import type { Dialect } from '../../src/sql/driver.js'

export const POSTGRES: Dialect = {
  tags: POSTGRES_TAGS,
  setUp: 'trackPostgres()',
  observers: new Set(),
}
