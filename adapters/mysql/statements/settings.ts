// SET and USE.
import {
  emptyStatement,
  type Operand,
  type Setting,
  type Statement,
} from '../../../src/sql/statement.js'
import { variablesIn } from './queries.js'
import { mayCallOwn, mentioning } from './skim.js'
import { has, isVariable, splitAt, type Token } from './tokens.js'

// These settings change how a query is run or sent, and not what it gives.
const TUNING =
  /_timeout$|_size$|_checks$|_time$|^(?:autocommit|names|char|transaction|isolation|read$|tx_|optimizer_|innodb_|session_track|sql_(?:log|notes|safe|warn)|wsrep_|profiling)/
const SCOPES = /^(?:session|local|global|persist|persist_only)$/

const constant = (text: string): Operand => ({ constant: text, cast: undefined })

export function changing(name: string, tokens: readonly Token[]): Setting {
  const [parameter] = (tokens.length === 1 && tokens[0]?.slots) || []
  const value: Operand =
    parameter === undefined
      ? constant(tokens.map((one) => one.name ?? one.text).join(' '))
      : { parameter, cast: undefined, isList: false }
  return { name: constant(name), value, isLocal: false }
}

/** `tokens` follow the word SET. */
export function setting(tokens: readonly Token[]): Statement {
  const isQuery = has(tokens, 'select', 'next', 'nextval', 'setval') || mayCallOwn(tokens)
  const statement = isQuery ? mentioning(tokens) : emptyStatement()
  const variables: string[] = []
  for (const part of splitAt(tokens, ',')) {
    const [scope = '', own = ''] = part.map(({ key, name }) => name?.toLowerCase() ?? key)
    const name = SCOPES.test(scope) ? own : scope.replace(/^@@(?:\w+\.)?/, '')
    const value = part.slice(
      Math.max(
        part.findIndex(({ key }) => key === '=' || key === ':='),
        0,
      ) + 1,
    )
    const used = variablesIn(value)
    // Restoring a setting from a variable, as dumps do, gives nothing that a response could show.
    if (isVariable(part[0])) variables.push(...used.variables)
    statement.settings.push(...used.settings)
    if (/^(?:@@)?(?:global|persist)/.test(scope) || /^(?:password|default)$/.test(name))
      statement.hasEffect = true
    else if (name !== '@' && !TUNING.test(name)) statement.settings.push(changing(name, value))
    statement.mayCommitOpen ||= /^(?:autocommit|password|default)$/.test(name)
  }
  // What a variable is set from counts as read, since the run can fetch it later.
  return { ...statement, variables, returnsRows: isQuery || variables.length > 0 }
}
