import { later } from './cleanup.js'

/** The package of each version of postgres.js. */
export const POSTGRES_JS = { 3: 'postgres3', 4: 'postgres' }

export async function newSql(version, url, options) {
  const { default: postgres } = await import(POSTGRES_JS[version])
  const sql = postgres(url, { max: 2, onnotice() {}, ...options })
  later(() => sql.end({ timeout: 0 }))
  return sql
}

/** Gives an instance of postgres.js the `query` and `connect` of a pool, for tests that run on both. */
export function asPool(sql) {
  async function query(given, others) {
    const { text = given, values = others } = typeof given === 'string' ? {} : given
    const rows = await sql.unsafe(text, values ?? [], { prepare: true })
    return { rows, rowCount: rows.count }
  }
  async function connect() {
    const reserved = await sql.reserve()
    return { ...asPool(reserved), release: reserved.release }
  }
  return { query, connect }
}
