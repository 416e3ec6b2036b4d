// Turns the rows of information_schema for one schema into the facts of src/sql.
import type { Action, Column, Fact, Trigger } from '../../../src/sql/catalog/facts.js'
import type { Change } from '../../../src/sql/statement.js'
import { BUILT_IN } from '../statements/functions.js'
import { BARE_CALLS, KEYWORDS } from '../statements/keywords.js'
import { type Mode, scan } from '../statements/scan.js'
import { tablesIn } from '../statements/skim.js'
import { findOuter, tokensIn } from '../statements/tokens.js'
import { columnsSetIn, mayWrite, routineOf, wordsIn } from './bodies.js'
import { keyTypeOf } from './types.js'

export type Row = readonly (string | null)[]

export type Rows = Readonly<
  Record<
    | 'tables'
    | 'columns'
    | 'statistics'
    | 'key_column_usage'
    | 'referential_constraints'
    | 'views'
    | 'triggers'
    | 'routines'
    | 'events',
    readonly Row[]
  >
>

/** The name under which the triggers that the role cannot see are declared. */
const HIDDEN = '*'
/** No table has this name, so what uses it counts as touching every table. */
const UNKNOWN_TABLE = ''
const WITH_ROLLBACK = /^(?:innodb|ndb(?:cluster)?|rocksdb|tokudb)$/i
const REMOTE = /^(?:connect|federated|spider|sphinx)$/i
/** The server writes a view's definition in this way, whatever mode it was made under. */
const CANONICAL: Mode = { hasAnsiQuotes: false, hasEscapes: true, version: 0, isMariaDb: false }

const lower = (name: string | null | undefined) => name?.toLowerCase() ?? ''

/** Groups rows by their first `count` fields. The groups are sorted, so that equal schemas give equal facts. */
function grouped(rows: readonly Row[], count: number): Map<string, Row[]> {
  const groups = new Map<string, Row[]>()
  for (const row of rows) {
    const key = row.slice(0, count).join('\0')
    if (!groups.get(key)?.push(row)) groups.set(key, [row])
  }
  return new Map([...groups].sort(([a], [b]) => (a < b ? -1 : 1)))
}

const byPosition = (rows: readonly Row[]) => rows.toSorted((a, b) => Number(a[2]) - Number(b[2]))

function columnOf([, name, , definition, collation, length, nullable, given, extra]: Row): Column {
  const [isNullable, isCounter] = [nullable === 'YES', /auto_increment/i.test(extra ?? '')]
  const [, generated] = /(stored|virtual) generated/.exec(lower(extra)) ?? []
  return {
    name: lower(name),
    ...keyTypeOf({
      definition: definition ?? '',
      collation: collation ?? '',
      length: Number(length),
      isNullable,
      isCounter,
    }),
    isNullable,
    isCounter,
    // Outside strict mode, a column that takes no null has a default whether or not it says so.
    // MariaDB gives the word NULL for none, which for MySQL could be a text.
    hasDefault: !isNullable || isCounter || (given !== null && !(given === 'NULL' && !collation)),
    generated: generated as Column['generated'],
  }
}

function* tableFacts(
  [own, type, engine]: Row,
  given: readonly Row[],
  seesTriggers: boolean,
): Generator<Fact> {
  const name = lower(own)
  const hasExtra = (pattern: RegExp) => (row: Row) => pattern.test(row[8] ?? '')
  // `*` and an INSERT with no list of columns leave out the invisible ones, so those go last.
  const isInvisible = (row: Row) => Number(hasExtra(/invisible/i)(row))
  const rows = byPosition(given).sort((a, b) => isInvisible(a) - isInvisible(b))
  const isMerged = /^mrg_/i.test(engine ?? '')
  const isView = type === 'VIEW' || isMerged
  yield {
    kind: 'relation',
    name,
    isView,
    isSequence: type === 'SEQUENCE',
    hasRowSecurity: false,
    columns: isView || rows.length === 0 ? undefined : rows.map(columnOf),
    isReadWhole: type === 'SYSTEM VERSIONED' || rows.length === 0,
    lacksRollback: type !== 'VIEW' && type !== 'SEQUENCE' && !WITH_ROLLBACK.test(engine ?? ''),
  }
  if (isMerged) yield { kind: 'uses', name, through: 'view', table: UNKNOWN_TABLE, call: null }
  if (isView) return
  if (REMOTE.test(engine ?? '')) {
    const message = `the rows of ${name} are kept elsewhere, where trackMysql() sees no write. Give what reads it a short ttl.`
    yield { kind: 'caveat', name, message }
  }
  const trigger = (more: Pick<Trigger, 'name' | 'on' | 'sets' | 'advice'>): Fact => ({
    kind: 'trigger',
    name,
    trigger: { call: '', followsRow: false, ...more },
  })
  const stamped = rows.filter(hasExtra(/on update/i)).map((row) => lower(row[1]))
  if (stamped.length > 0) yield trigger({ name: 'ON UPDATE', on: ['update'], sets: stamped })
  const advice =
    'the role may not see whether a table that it writes has triggers, so each such write counts as ' +
    'writing every table. Grant it TRIGGER, or say what the triggers write and which columns they ' +
    `set, in trackMysql(): triggers: { '${HIDDEN}': { writes: [], columns: [] } }.`
  if (!seesTriggers)
    yield trigger({ name: HIDDEN, on: ['insert', 'update', 'delete'], sets: undefined, advice })
}

function indexFact(given: readonly Row[]): Fact[] {
  const rows = byPosition(given)
  const [table, name, , , isRepeated, , type] = rows[0] ?? []
  if (type === 'FULLTEXT' || type === 'SPATIAL') return []
  // A part of an index may be an expression.
  const columns = rows.flatMap((row) => (row[3] ? lower(row[3]) : []))
  const isUnique = isRepeated === '0'
  const kind =
    !isUnique || columns.length < rows.length ? 'plain' : name === 'PRIMARY' ? 'primary' : 'unique'
  const isLoose = isUnique && (kind === 'plain' || rows.some((row) => row[5] !== null))
  return [{ kind: 'index', name: lower(table), index: { kind, columns, isLoose } }]
}

const ACTIONS: Readonly<Record<string, Action | undefined>> = {
  CASCADE: 'cascade',
  'SET NULL': 'set null',
  'SET DEFAULT': 'set default',
}

/** `rules` is undefined if the role may see the key and not what it does, which may then be anything. */
function referenceFacts(given: readonly Row[], rules: Row | undefined): Fact[] {
  const rows = byPosition(given)
  const [child, parent] = [lower(rows[0]?.[0]), lower(rows[0]?.[4])]
  if (parent === '') return []
  const [from = [], to = []] = [3, 5].map((at) => rows.map((row) => lower(row[at])))
  // Nothing is assumed of the value that an update cascades, and a default may be a null.
  const onUpdate = rules ? ACTIONS[rules[3] ?? ''] : 'cascade'
  const changes = rules ? [ACTIONS[rules[2] ?? '']] : (['cascade', 'set default'] as const)
  // Any session can turn foreign_key_checks off, and the rows that it leaves are never checked again.
  const reference = { parent, child, from, to, onUpdate, isValid: false }
  return changes.map((onDelete) => ({
    kind: 'reference',
    name: child,
    reference: { ...reference, onDelete },
  }))
}

function* viewFacts([own, definition]: Row): Generator<Fact> {
  const uses = { kind: 'uses', name: lower(own), through: 'view' } as const
  const tokens = definition ? tokensIn(scan(definition, CANONICAL).outline, 50_000) : undefined
  if (!tokens) {
    const message = `the definition of the view ${uses.name} cannot be read, so it counts as reading every table. Grant the role SHOW VIEW.`
    yield { kind: 'caveat', name: uses.name, message }
    yield { ...uses, table: UNKNOWN_TABLE, call: null }
    return
  }
  for (const table of tablesIn(tokens)) yield { ...uses, table, call: null }
  const calls = tokens.filter(({ key, name }, at) => {
    if (BARE_CALLS.has(key)) return true
    if (name === undefined || tokens[at + 1]?.key !== '(') return false
    if (key !== '') return BUILT_IN.has(key) && !KEYWORDS.has(key)
    // A stored function is always quoted here. So is the name of a subquery, which may list its columns.
    const end = findOuter(tokens, at + 2, ')')
    const isExpression = tokens[end + 1]?.key === 'as' && tokens[end + 2]?.key === '('
    return !isExpression && tokens[at - 1]?.key !== ')'
  })
  for (const call of new Set(calls.map(({ name }) => lower(name))))
    yield { ...uses, table: null, call }
}

function triggerFact([table, name, event, timing, body = null]: Row): Fact {
  const change = lower(event) as Change
  // Under the client flag -FOUND_ROWS, an update that fires triggers can report no row.
  const followsRow = timing === 'AFTER' && change !== 'update'
  const on = lower(event).split(',') as Change[]
  const trigger = {
    name: lower(name),
    call: '',
    on,
    followsRow: followsRow && on.length === 1,
    sets: columnsSetIn(body),
  }
  return { kind: 'trigger', name: lower(table), trigger }
}

/** An event runs on the server, so all that can be done about its writes is to report them. */
function eventFacts([name, status, body]: Row, { tables, routines }: Rows): Fact[] {
  if (status !== 'ENABLED' || !body || !mayWrite(body)) return []
  const words = wordsIn(body)
  // A set's iteration includes what is added meanwhile, so this follows calls to any depth.
  for (const word of words)
    for (const [, inner] of routines.filter(([routine]) => lower(routine) === word))
      for (const one of wordsIn(inner ?? '')) words.add(one)
  const written = tables.map(([table]) => lower(table)).filter((table) => words.has(table))
  return written.sort().map((table) => ({
    kind: 'caveat',
    name: table,
    message:
      `the event ${name} may write ${table} on the server, where trackMysql() cannot see it. Give ` +
      `what reads it a short ttl, or make the change from the app.`,
  }))
}

export function factsOf(rows: Rows, seesTriggers: (table: string) => boolean): Fact[] {
  const sorted = (own: readonly Row[], count = 1) => [...grouped(own, count).values()].flat()
  const [columns, rules] = [grouped(rows.columns, 1), grouped(rows.referential_constraints, 2)]
  return [
    ...sorted(rows.tables).flatMap((row) => [
      ...tableFacts(row, columns.get(row[0] ?? '') ?? [], seesTriggers(row[0] ?? '')),
    ]),
    ...[...grouped(rows.statistics, 2).values()].flatMap(indexFact),
    ...[
      ...grouped(
        rows.key_column_usage.filter((row) => row[4] !== null),
        2,
      ),
    ].flatMap(([key, own]) => referenceFacts(own, rules.get(key)?.[0])),
    ...sorted(rows.views).flatMap((row) => [...viewFacts(row)]),
    ...sorted(rows.triggers, 2).map(triggerFact),
    ...sorted(rows.routines, 2).map(([name, body = null]): Fact => ({
      kind: 'routine',
      name: lower(name),
      routine: routineOf(body),
    })),
    ...sorted(rows.events).flatMap((row) => eventFacts(row, rows)),
  ]
}
