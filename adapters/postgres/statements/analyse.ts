import type { CopyStmt, DropStmt, Node, RangeVar, TransactionStmt } from 'libpg-query'
import { lastName } from './filters.js'
import { type Control, emptyStatement, opaqueStatement, type Statement } from './statement.js'
import { Walker } from './walker.js'

// These neither read nor change any row.
const HARMLESS = new Set(
  `VariableSet VariableShow Listen Unlisten Notify Lock Vacuum Deallocate Discard ClosePortal
   ConstraintsSet CheckPoint Index Reindex Cluster Comment CreateStats Load`
    .split(/\s+/)
    .map((name) => `${name}Stmt`),
)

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
  const walker = new Walker(statement)
  if (node && 'SelectStmt' in node) {
    const { intoClause, ...select } = node.SelectStmt
    walker.select(select, [], true)
    return intoClause ? creating(intoClause.rel, statement) : { ...statement, returnsRows: true }
  }
  walker.visit(node)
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
  if (inner) return { ...unproven(analyse(inner)), returnsRows: true }
  const statement = emptyStatement()
  const table = relation?.relname ?? ''
  new Walker(statement).visit(whereClause)
  if (is_from) statement.writes.push({ table, change: 'insert' })
  else statement.reads.push({ table })
  return { ...statement, returnsRows: !is_from }
}

function dropping({ removeType, objects = [] }: DropStmt): Statement {
  const names = objects.map((object) => ('List' in object ? lastName(object.List.items) : ''))
  const dropped = removeType === 'OBJECT_TABLE' ? names : undefined
  return { ...emptyStatement(), schema: 'changes', dropped }
}

/** For a query inside another statement, whose row count is then not the query's. */
const unproven = (statement: Statement): Statement => ({
  ...statement,
  reads: statement.reads.map((read) => ({ ...read, proves: undefined })),
  countsWrites: false,
})

/** Works out what one parsed statement reads and writes. */
export function analyse(node: Node | undefined): Statement {
  const [kind = ''] = Object.keys(node ?? {})
  if (!node || /^(?:Select|Insert|Update|Delete|Merge)Stmt$/.test(kind)) return query(node)
  if ('TransactionStmt' in node) return controlling(transactionControl(node.TransactionStmt))
  if ('VariableSetStmt' in node && node.VariableSetStmt.name === 'TRANSACTION SNAPSHOT')
    return controlling({ kind: 'import-snapshot' })
  if (HARMLESS.has(kind)) return emptyStatement()
  if ('CopyStmt' in node) return copying(node.CopyStmt)
  if ('ExplainStmt' in node) return unproven(analyse(node.ExplainStmt.query))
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
    return controlling({ kind: 'declare', name, inner: unproven(analyse(inner)) })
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
  return { ...emptyStatement(), schema: 'changes' }
}
