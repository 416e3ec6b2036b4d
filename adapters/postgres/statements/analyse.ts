import type {
  AlterTableStmt,
  CopyStmt,
  DropStmt,
  ExplainStmt,
  Node,
  RangeVar,
  TransactionStmt,
  VariableSetStmt,
} from 'libpg-query'
import {
  type Control,
  emptyStatement,
  opaqueStatement,
  renamed,
  type Statement,
} from '../../../src/sql/statement.js'
import { lastName, operandsOf } from './operands.js'
import { queryOf } from './query.js'
import { Walker } from './walker.js'

const kinds = (names: string) => new Set(names.split(/\s+/).map((name) => `${name}Stmt`))

// These neither read nor change any row.
const HARMLESS = kinds(
  'VariableShow Listen Unlisten Lock Deallocate ClosePortal ConstraintsSet Load',
)
// Nor do these, but a handler that sends one has done something that a hit would skip.
const EFFECTS = kinds('Notify Vacuum CheckPoint Reindex Cluster Comment CreateStats')
// These make something that no entry can depend on yet.
const ADDITIONS = kinds('CreateSchema CreateEnum CreateDomain CompositeType CreateRange')

// These settings change how a query is run, and not what it gives.
const TUNING =
  /_timeout$|_mem$|^(?:enable_|jit|plan_|client_min|application_name|synchronous_commit|(?:default_)?transaction|session characteristics)/i

const constant = (text: string) => ({ constant: text, cast: undefined })

function setting({ kind, name = '*', args = [], is_local = false }: VariableSetStmt): Statement {
  if (name === 'TRANSACTION SNAPSHOT') return controlling({ kind: 'import-snapshot' })
  const texts = args
    .flatMap((one) => operandsOf(one) ?? [])
    .map((one) => ('constant' in one ? one.constant : ''))
  const value = kind === 'VAR_SET_VALUE' ? constant(texts.join()) : undefined
  const settings = TUNING.test(name) ? [] : [{ name: constant(name), value, isLocal: is_local }]
  return { ...emptyStatement(), settings }
}

const controlling = (control: Control): Statement => ({ ...emptyStatement(), control })

function transactionControl({
  kind,
  savepoint_name,
  gid,
  chain = false,
}: TransactionStmt): Control {
  const name = savepoint_name ?? gid ?? ''
  switch (kind) {
    case 'TRANS_STMT_COMMIT':
      return { kind: 'commit', chains: chain }
    case 'TRANS_STMT_ROLLBACK':
      return { kind: 'rollback', chains: chain }
    case 'TRANS_STMT_SAVEPOINT':
      return { kind: 'savepoint', name }
    case 'TRANS_STMT_RELEASE':
      return { kind: 'release', name }
    case 'TRANS_STMT_ROLLBACK_TO':
      return { kind: 'rollback-to', name }
    case 'TRANS_STMT_PREPARE':
      return { kind: 'prepare-commit', name }
    case 'TRANS_STMT_COMMIT_PREPARED':
      return { kind: 'commit-prepared', name }
    case 'TRANS_STMT_ROLLBACK_PREPARED':
      return { kind: 'rollback-prepared', name }
    default:
      return { kind: 'begin' }
  }
}

function query(node: Node | undefined): Statement {
  const statement = emptyStatement()
  if (node && 'SelectStmt' in node) {
    const { intoClause, ...select } = node.SelectStmt
    new Walker(statement).visit({ SelectStmt: select })
    if (intoClause) return creating(intoClause.rel, statement)
    return { ...statement, query: queryOf(select, statement.offsets), returnsRows: true }
  }
  new Walker(statement, node).visit(node)
  const [body = {}] = Object.values(node ?? {}) as object[]
  statement.returnsRows = 'returningClause' in body
  // A common table expression may write rows that the statement's own count leaves out.
  statement.countsWrites = !('withClause' in body)
  return statement
}

/** `filling` is the query that gives the new table its rows. */
function creating(table: RangeVar | undefined, filling = emptyStatement()): Statement {
  const statement = { ...filling, returnsRows: false, countsWrites: false }
  const name = table?.relname ?? ''
  if (table?.relpersistence === 't' || table?.schemaname === 'pg_temp')
    return { ...statement, control: { kind: 'create-temporary', name } }
  return { ...statement, schema: 'adds' }
}

function copying({ relation, query: inner, is_from, whereClause }: CopyStmt): Statement {
  if (inner) return { ...inside(analyse(inner)), returnsRows: true }
  const statement = emptyStatement()
  const table = relation?.relname ?? ''
  new Walker(statement).visit(whereClause)
  if (is_from) statement.writes.push({ table, change: 'insert' })
  else statement.reads.push(table)
  return { ...statement, returnsRows: !is_from }
}

function dropping({ removeType, objects = [], missing_ok }: DropStmt): Statement {
  const names = objects.map((object) => ('List' in object ? lastName(object.List.items) : ''))
  const isRelation = /^OBJECT_(?:TABLE|SEQUENCE)$/.test(removeType ?? '')
  const skippable = missing_ok ? objects.length : undefined
  return {
    ...emptyStatement(),
    schema: 'changes',
    subjects: isRelation ? names : undefined,
    skippable,
  }
}

function altering({ relation, cmds = [] }: AlterTableStmt): Statement {
  const isSkippable = cmds.every((one) => 'AlterTableCmd' in one && one.AlterTableCmd.missing_ok)
  const skippable = isSkippable ? cmds.length : undefined
  return { ...emptyStatement(), schema: 'changes', subjects: [relation?.relname ?? ''], skippable }
}

function explaining({ query: inner, options = [] }: ExplainStmt): Statement {
  const statement = { ...inside(analyse(inner)), query: undefined }
  const runs = options.some(
    (one) => 'DefElem' in one && /^analy[sz]e$/.test(one.DefElem.defname ?? ''),
  )
  return runs ? statement : { ...emptyStatement(), reads: statement.reads, returnsRows: true }
}

/** For a query inside another statement, whose rows and their count are then not the query's. */
const inside = (statement: Statement): Statement => ({
  ...statement,
  query: statement.query && renamed(statement.query),
  writes: statement.writes.map((write) => ({
    ...write,
    query: write.query && { ...write.query, outputs: [] },
  })),
  countsWrites: false,
})

/** Works out what one parsed statement reads and writes. */
export function analyse(node: Node | undefined): Statement {
  const [kind = ''] = Object.keys(node ?? {})
  if (!node || /^(?:Select|Insert|Update|Delete|Merge)Stmt$/.test(kind)) return query(node)
  if ('TransactionStmt' in node) return controlling(transactionControl(node.TransactionStmt))
  if ('VariableSetStmt' in node) return setting(node.VariableSetStmt)
  if ('DiscardStmt' in node)
    return node.DiscardStmt.target === 'DISCARD_ALL' ? setting({}) : emptyStatement()
  if (HARMLESS.has(kind) || EFFECTS.has(kind))
    return { ...emptyStatement(), hasEffect: EFFECTS.has(kind) }
  if ('CopyStmt' in node) return copying(node.CopyStmt)
  if ('ExplainStmt' in node) return explaining(node.ExplainStmt)
  if ('PrepareStmt' in node) {
    const { name = '', query: inner } = node.PrepareStmt
    return controlling({ kind: 'prepare', name, inner: analyse(inner) })
  }
  if ('ExecuteStmt' in node) {
    const statement = controlling({ kind: 'execute', name: node.ExecuteStmt.name ?? '' })
    new Walker(statement).visit(node.ExecuteStmt.params)
    return statement
  }
  if ('DeclareCursorStmt' in node) {
    const { portalname: name = '', query: inner } = node.DeclareCursorStmt
    return controlling({ kind: 'declare', name, inner: inside(analyse(inner)) })
  }
  if ('FetchStmt' in node)
    return controlling({ kind: 'fetch', name: node.FetchStmt.portalname ?? '' })
  if ('CallStmt' in node) {
    const statement = { ...emptyStatement(), returnsRows: true, mayCommit: true }
    new Walker(statement).visit({ FuncCall: node.CallStmt.funccall })
    return statement
  }
  if ('DoStmt' in node) return { ...opaqueStatement('a DO block'), schema: 'changes' }
  if ('TruncateStmt' in node) {
    const { relations = [], behavior } = node.TruncateStmt
    const writes = relations.map((one) => ({
      table: 'RangeVar' in one ? (one.RangeVar.relname ?? '') : '',
      change: 'truncate' as const,
      cascades: behavior === 'DROP_CASCADE',
    }))
    return { ...emptyStatement(), writes }
  }
  if ('RefreshMatViewStmt' in node) {
    const table = node.RefreshMatViewStmt.relation?.relname ?? ''
    return { ...emptyStatement(), writes: [{ table, change: 'truncate' }] }
  }
  if ('CreateStmt' in node && !node.CreateStmt.inhRelations)
    return creating(node.CreateStmt.relation)
  if ('CreateTableAsStmt' in node) {
    const { into, query: inner } = node.CreateTableAsStmt
    const filling = analyse(inner)
    if (!filling.control) return creating(into?.rel, filling)
  }
  if ('DropStmt' in node) return dropping(node.DropStmt)
  if ('IndexStmt' in node) {
    const { relation, if_not_exists: isSkippable } = node.IndexStmt
    const subjects = [relation?.relname ?? '']
    return { ...emptyStatement(), schema: 'adds', subjects, skippable: isSkippable ? 1 : undefined }
  }
  if ('AlterTableStmt' in node) return altering(node.AlterTableStmt)
  // A write through a temporary view changes a real table, so it must stay an unknown name.
  if ('ViewStmt' in node && !node.ViewStmt.replace) return { ...emptyStatement(), schema: 'adds' }
  if ('CreateSeqStmt' in node) return creating(node.CreateSeqStmt.sequence)
  const [{ if_not_exists: isSkippable } = {}] = Object.values(node) as { if_not_exists?: boolean }[]
  const schema = ADDITIONS.has(kind) ? 'adds' : 'changes'
  return { ...emptyStatement(), schema, skippable: isSkippable ? 1 : undefined }
}
