// Tells the kinds of statement apart by their first words. Only queries and writes need the parser.
import {
  type Control,
  emptyStatement,
  opaqueStatement,
  type Statement,
} from '../../../src/sql/statement.js'
import { altering, creating, defining, definesRoutine, dropping } from './definitions.js'
import { querying, type Reading, variablesIn } from './queries.js'
import { changing, setting } from './settings.js'
import { mentioning, tableAt } from './skim.js'
import { findOuter, has, isVariable, type Token, tokenOf, wordsOf } from './tokens.js'

export interface Text extends Reading {
  /** Reads the SQL that a string holds. */
  inner(text: string): Statement
}

const QUERIES = wordsOf('select with values ( insert replace update delete')
const CHANGES = wordsOf('rename grant revoke repair import install uninstall')
/** These change no row, but a handler that sends one has done something that a hit would skip. */
const MAINTENANCE = wordsOf('analyze optimize check flush reset purge cache change stop')
/** MariaDB runs these outside a stored program too. */
const COMPOUND = wordsOf('if case loop while repeat for declare')

/** It may do anything, and so may also end the open transaction or change the schema. */
export const anything = (what: string): Statement => ({
  ...opaqueStatement(what),
  mayCommitOpen: true,
  schema: 'changes',
})

const controlling = (control: Control, mayCommitOpen = false): Statement => ({
  ...emptyStatement(),
  control,
  mayCommitOpen,
})

const isCompound = ([first, second]: readonly Token[]) =>
  COMPOUND.has(first?.key ?? '') ||
  second?.key === ':' ||
  (first?.key === 'begin' && second?.key === 'not')

/** True if it can have semicolons of its own, so that there is no telling where it ends. */
export const hasBody = (tokens: readonly Token[]) => isCompound(tokens) || definesRoutine(tokens)

const lastName = (tokens: readonly Token[]) => tokens.at(-1)?.name?.toLowerCase() ?? ''

function ending(kind: 'commit' | 'rollback', tokens: readonly Token[]): Statement {
  if (has(tokens, 'to')) return controlling({ kind: 'rollback-to', name: lastName(tokens) })
  // Whether a new transaction follows is seen in the server's status.
  return controlling({ kind, chains: false }, kind === 'commit')
}

function distributed(tokens: readonly Token[], { pin }: Text): Statement {
  const verb = tokens[1]?.key
  const name = () =>
    JSON.stringify(tokens.filter(({ slots }) => slots).map((one) => String(pin(one))))
  if (verb === 'start' || verb === 'begin') return controlling({ kind: 'begin' })
  if (verb === 'prepare') return controlling({ kind: 'prepare-commit', name: name() })
  if (verb === 'rollback') return controlling({ kind: 'rollback', chains: false })
  if (verb !== 'commit') return emptyStatement()
  if (has(tokens, 'phase')) return ending('commit', [])
  return controlling({ kind: 'commit-prepared', name: name() })
}

function preparing(tokens: readonly Token[], text: Text): Statement {
  const source = tokens.length === 4 && tokens[3]?.slots ? text.pin(tokens[3]) : undefined
  const inner =
    typeof source === 'string' ? text.inner(source) : anything('a PREPARE of a variable')
  return controlling({ kind: 'prepare', name: lastName(tokens.slice(0, 2)), inner })
}

function executing(tokens: readonly Token[]): Statement {
  if (tokens[1]?.key === 'immediate' && tokens.length > 2) return anything('EXECUTE IMMEDIATE')
  const statement = controlling({ kind: 'execute', name: lastName(tokens.slice(0, 2)) }, true)
  // MariaDB takes any expression after USING.
  if (has(tokens, '(')) return anything('an EXECUTE with a call among its values')
  return { ...statement, ...variablesIn(tokens) }
}

function calling(tokens: readonly Token[], text: Text): Statement {
  const open = findOuter(tokens, 0, '(')
  const given = tokens.slice(open + 1, -1)
  const statement = given.length > 0 ? selecting(given, text) : emptyStatement()
  statement.calls.add(lastName(tokens.slice(0, open)))
  // A variable among the arguments may be given a value.
  for (const one of given.filter(isVariable)) statement.settings.push(changing(one.key, []))
  return { ...statement, returnsRows: true, mayCommit: true, mayCommitOpen: true }
}

/** For expressions whose values are not the statement's result. */
const selecting = (tokens: readonly Token[], text: Text): Statement => ({
  ...querying([tokenOf('select'), ...tokens], text),
  query: undefined,
})

function loading(tokens: readonly Token[]): Statement {
  const into = findOuter(tokens, 0, 'into')
  if (tokens[into + 1]?.key !== 'table') return { ...defining(undefined), hasEffect: true }
  const [statement, table] = [mentioning(tokens), tableAt(tokens, into + 2)]
  statement.writes.push({ table, change: 'insert' })
  if (has(tokens.slice(0, into), 'replace')) statement.writes.push({ table, change: 'delete' })
  return statement
}

/** For one that tells about the schema or the server. Any call makes it last until the next DDL. */
const showing = (): Statement => ({
  ...emptyStatement(),
  calls: new Set(['version']),
  returnsRows: true,
})

/** EXPLAIN ANALYZE and MariaDB's ANALYZE run their statement, and give other rows than its own. */
function explaining(tokens: readonly Token[], text: Text): Statement {
  const start = findOuter(tokens, 1, ...QUERIES)
  if (!has(tokens.slice(0, start), 'analyze') || start === tokens.length) return showing()
  const { writes, ...statement } = querying(tokens.slice(start), text)
  const whole = writes.map(({ table, change }) => ({ table, change }))
  return { ...statement, writes: whole, query: undefined, returnsRows: true, countsWrites: false }
}

export function analyse(tokens: readonly Token[], text: Text): Statement {
  const [verb = '', second = ''] = tokens.slice(0, 2).map(({ key }) => key)
  if (isCompound(tokens)) return anything('a compound statement')
  if (QUERIES.has(verb)) return querying(tokens, text)
  switch (verb) {
    case 'begin':
    case 'start':
      return verb === 'begin' || second === 'transaction'
        ? controlling({ kind: 'begin' }, true)
        : defining(undefined)
    case 'commit':
    case 'rollback':
      return ending(verb, tokens)
    case 'savepoint':
    case 'release':
      return controlling({ kind: verb, name: lastName(tokens) })
    case 'xa':
      return distributed(tokens, text)
    case 'lock':
    case 'unlock':
      return { ...emptyStatement(), mayCommitOpen: true }
    case 'set':
      if (second !== 'statement' || tokens[2]?.key === '=') return setting(tokens.slice(1))
      // Its settings may cut the result short.
      return { ...analyse(tokens.slice(findOuter(tokens, 0, 'for') + 1), text), query: undefined }
    case 'use':
      return { ...emptyStatement(), settings: [changing('database', tokens.slice(1))] }
    case 'prepare':
      return preparing(tokens, text)
    case 'execute':
      return executing(tokens)
    case 'deallocate':
    case 'signal':
      return emptyStatement()
    case 'call':
      return calling(tokens, text)
    case 'do':
      return selecting(tokens.slice(1), text)
    case 'table':
      return querying([...['select', '*', 'from'].map(tokenOf), ...tokens.slice(1)], text)
    case 'handler':
    case 'checksum':
      return { ...mentioning(tokens), returnsRows: true }
    case 'load':
      return loading(tokens)
    case 'truncate':
      return defining(undefined, {
        writes: [{ table: tableAt(tokens, second === 'table' ? 2 : 1), change: 'truncate' }],
      })
    case 'create':
      return creating(tokens)
    case 'drop':
      return dropping(tokens)
    case 'alter':
      return altering(tokens)
    case 'show':
    case 'help':
      return showing()
    case 'explain':
    case 'describe':
    case 'desc':
      return explaining(tokens, text)
    case 'kill':
      return { ...emptyStatement(), hasEffect: true }
  }
  if (verb === 'analyze' && (QUERIES.has(second) || second === 'format'))
    return explaining(tokens, text)
  if (MAINTENANCE.has(verb)) return defining(undefined, { hasEffect: true })
  return CHANGES.has(verb) ? defining('changes') : anything('a statement of an unknown kind')
}
