// Finds what a statement may touch from its words alone, for one that is too long or cannot be parsed.
import { tableName } from '../dialect.js'
import {
  type Change,
  emptyStatement,
  opaqueStatement,
  type Statement,
} from '../../../src/sql/statement.js'
import { BUILT_IN, DRIFTING } from './functions.js'
import { BARE_CALLS, MODIFIERS } from './keywords.js'
import { findOuter, has, type Token, wordsOf } from './tokens.js'

const BEGINS_TABLES = wordsOf('from join straight_join update')
const ENDS_TABLES = wordsOf(
  'except group having intersect limit order returning select set union where window',
)

/** The table whose name, with or without a schema, begins at this position. */
export function tableAt(tokens: readonly Token[], at: number): string {
  const [first, dot, second] = tokens.slice(at, at + 3)
  return dot?.key === '.'
    ? tableName(second?.name ?? '', first?.name)
    : tableName(first?.name ?? '')
}

/** The names that stand where a table can. Some may be those of common table expressions. */
export function tablesIn(tokens: readonly Token[]): string[] {
  const tables = new Set<string>()
  /** For each open parenthesis, whether a comma in it is followed by a table. */
  const lists = [false]
  let isNext = false
  tokens.forEach(({ key, name }, at) => {
    const [before, after] = [tokens[at - 1]?.key ?? '', tokens[at + 1]?.key]
    const word = before === '.' ? '' : key
    if (key === '(') return void lists.push(isNext)
    if (key === ')') lists.pop()
    const isOfCall = word === 'from' && lists.length > 1 && isInCall(tokens, at)
    if ((BEGINS_TABLES.has(word) && !isOfCall) || (word === 'using' && after !== '('))
      return void (isNext = lists[lists.length - 1] = before !== 'for' && !isInCharset(tokens, at))
    if (isNext && (MODIFIERS.has(word) || word === 'lateral')) return
    if (ENDS_TABLES.has(word) || word === 'with') lists[lists.length - 1] = false
    else if (isNext && name !== undefined && after !== '(' && word !== 'dual')
      tables.add(tableAt(tokens, at))
    isNext = key === ',' && lists.at(-1) === true
  })
  return [...tables]
}

/** The word before the parenthesis that this position is in, if that is near. */
function openerOf(tokens: readonly Token[], at: number): string | undefined {
  for (let depth = 0, back = at - 1; back > 0 && back > at - 50; back--) {
    const key = tokens[back]?.key
    depth += Number(key === ')') - Number(key === '(')
    if (depth < 0) return tokens[back - 1]?.key
  }
  return undefined
}

const isInCall = (tokens: readonly Token[], at: number) =>
  /^(?:extract|substr|substring|trim)$/.test(openerOf(tokens, at) ?? '') &&
  !has(tokens.slice(Math.max(0, at - 50), at), 'select')

const isInCharset = (tokens: readonly Token[], at: number) =>
  tokens[at]?.key === 'using' && /^(?:convert|char)$/.test(openerOf(tokens, at) ?? '')

/** Every name in it counts as a table that it reads, or a function that it calls, if there is one. */
export function mentioning(tokens: readonly Token[]): Statement {
  const statement = { ...emptyStatement(), isSkimmed: true, hasList: true }
  tokens.forEach(({ name, key }, at) => {
    const lower = name?.toLowerCase()
    const isCall = tokens[at + 1]?.key === '(' || BARE_CALLS.has(key)
    if (lower !== undefined && (isCall || !DRIFTING.has(lower))) statement.mentions.add(lower)
    if (key === 'next' && tokens[at + 1]?.key === 'value') statement.calls.add('nextval')
  })
  return statement
}

/** True if it may call a function that does not come with the server. */
export const mayCallOwn = (tokens: readonly Token[]) =>
  tokens.some(({ name, key }, at) => name && tokens[at + 1]?.key === '(' && !BUILT_IN.has(key))

/** For a query or a write. Each table that it may write counts whole. */
export function skim(tokens: readonly Token[]): Statement {
  const statement = mentioning(tokens)
  const start =
    tokens[0]?.key === 'with'
      ? findOuter(tokens, 0, 'select', 'update', 'delete', 'insert', 'replace')
      : 0
  const verb = tokens[start]?.key ?? ''
  const write = (tables: string[], ...changes: Change[]) => {
    for (const table of tables)
      for (const change of changes) statement.writes.push({ table, change })
    statement.returnsRows = has(tokens, 'returning')
    statement.countsWrites = !statement.returnsRows
    return tables.length > 0 ? statement : opaqueStatement('a write whose table was not found')
  }
  if (verb === 'update')
    return write(tablesIn(tokens.slice(start, findOuter(tokens, start, 'set'))), 'update')
  if (verb === 'delete')
    return write(tablesIn(tokens.slice(start, findOuter(tokens, start, 'where'))), 'delete')
  if (verb !== 'insert' && verb !== 'replace') return { ...statement, returnsRows: true }
  let at = start + 1
  while (MODIFIERS.has(tokens[at]?.key ?? '') || tokens[at]?.key === 'into') at++
  const changes: Change[] =
    verb === 'replace' ? ['delete'] : has(tokens, 'duplicate') ? ['update'] : []
  return write([tableAt(tokens, at)], 'insert', ...changes)
}
