// Reads information_schema. The server first sums up each schema, so that only changed ones are sent.
import { hash } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { KnownSchemas, News, Part } from '../../../src/sql/catalog/facts.js'
import { SYSTEM_SCHEMAS } from '../dialect.js'
import { BUILT_IN } from '../statements/functions.js'
import { factsOf, type Row, type Rows } from './facts.js'
import { triggersSeenUnder } from './grants.js'

/** Runs a query, and gives its rows as text. */
export type Ask = (sql: string) => Promise<Row[]>

/** Each view, with the column that has the schema, and then those that facts.ts takes. */
const VIEWS = {
  tables: 'table_schema, table_name, table_type, engine',
  columns:
    'table_schema, table_name, column_name, ordinal_position, column_type, collation_name, ' +
    'character_maximum_length, is_nullable, column_default, extra',
  statistics:
    'table_schema, table_name, index_name, seq_in_index, column_name, non_unique, sub_part, index_type',
  key_column_usage:
    'table_schema, table_name, constraint_name, ordinal_position, column_name, referenced_table_name, referenced_column_name',
  referential_constraints:
    'constraint_schema, table_name, constraint_name, delete_rule, update_rule',
  views: 'table_schema, table_name, view_definition',
  triggers:
    'event_object_schema, event_object_table, trigger_name, event_manipulation, action_timing, action_statement',
  routines: 'routine_schema, routine_name, routine_definition',
  events: 'event_schema, event_name, status, event_definition',
} as const

const SOURCES = Object.entries(VIEWS).map(([view, list]) => {
  const [schema = '', ...columns] = list.split(', ')
  return { view: view as keyof Rows, schema, columns }
})

/** No schema has this name. */
const SERVER = ''
const BUILT_IN_PART: Part = {
  schemas: [SERVER],
  mentions: [],
  id: SERVER,
  facts: Array.from(BUILT_IN, ([name, routine]) => ({ kind: 'routine', name, routine })),
}

/** Hex needs no escaping, whatever the name and the sql_mode are. */
const literal = (name: string) =>
  /^\w+$/.test(name) ? `'${name}'` : `_utf8mb4 x'${Buffer.from(name).toString('hex')}'`
const digestOf = (value: unknown) => hash('sha256', JSON.stringify(value), 'base64url')

async function versionsOf(ask: Ask, grants: readonly string[]): Promise<Map<string, string>> {
  const sums = SOURCES.map(({ view, schema, columns }) => {
    const row = columns.map((one) => `IFNULL(CAST(${one} AS BINARY), '-')`).join()
    return `SELECT CAST(${schema} AS BINARY), CONCAT('${view}', COUNT(*), '.', SUM(CRC32(CONCAT_WS('|', ${row}))))
      FROM information_schema.${view} WHERE ${schema} NOT IN (${SYSTEM_SCHEMAS.map(literal).join()}) GROUP BY 1`
  })
  const versions = new Map([[SERVER, '']])
  const ofRole = digestOf(grants)
  for (const [schema, sum] of (await ask(sums.join(' UNION ALL '))).sort())
    versions.set(schema ?? '', `${versions.get(schema ?? '') ?? ofRole} ${sum}`)
  return versions
}

async function partOf(ask: Ask, name: string, sees: (table: string) => boolean): Promise<Part> {
  const answers = SOURCES.map(async ({ view, schema, columns }) => {
    const sql = `SELECT ${columns.join()} FROM information_schema.${view} WHERE ${schema} = ${literal(name)}`
    return [view, await ask(sql)] as const
  })
  const rows = Object.fromEntries(await Promise.all(answers)) as unknown as Rows
  const facts = factsOf(rows, sees)
  return nextTurn({ schemas: [name], mentions: [], id: digestOf(facts), facts })
}

/** It covers every schema that the role can see, since a statement may name any of them. */
export async function readCatalog(ask: Ask, known: KnownSchemas): Promise<Omit<News, 'database'>> {
  // A server that does not tell its grants may be hiding triggers too.
  const grants = (await ask('SHOW GRANTS').catch(() => [])).map(([line]) => line ?? '')
  const sees = triggersSeenUnder(grants)
  const current = await versionsOf(ask, grants)
  const versions = new Map<string, string | null>()
  const parts: Part[] = []
  for (const name of known.keys()) if (!current.has(name)) versions.set(name, null)
  for (const [name, version] of current) {
    if (known.get(name)?.version === version) continue
    versions.set(name, version)
    parts.push(
      name === SERVER ? BUILT_IN_PART : await partOf(ask, name, (table) => sees(name, table)),
    )
  }
  return { versions: Object.fromEntries(versions), parts }
}
