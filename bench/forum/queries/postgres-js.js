import { trackPostgres } from '../../../dist/adapters/postgres/index.js'
import { newSql } from '../../../test/support/postgres-js.js'
import { queriesOn } from './sql.js'

export async function trackedSql(url, cache, { version }) {
  const sql = await newSql(version, url, { max: 10 })
  await trackPostgres(cache, sql)
  return sql
}

export default async function (...setUp) {
  const sql = await trackedSql(...setUp)
  // A tagged template is prepared too.
  return queriesOn((text, ...values) => sql.unsafe(text, values, { prepare: true }))
}
