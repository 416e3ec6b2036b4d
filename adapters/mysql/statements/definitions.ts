// CREATE and DROP. Only their first words matter, so they are never parsed.
import { emptyStatement, type Statement } from '../../../src/sql/statement.js'
import { variablesIn } from './queries.js'
import { mentioning, tableAt } from './skim.js'
import { has, splitAt, type Token, wordsOf } from './tokens.js'

const ROUTINES = wordsOf('event function package procedure trigger')
/** These make something that no entry can depend on yet. */
const ADDITIONS = wordsOf('database index role schema sequence table user view')

/** The server commits the open transaction first, even if the statement then fails. */
export const defining = (schema: Statement['schema'], more?: Partial<Statement>): Statement => ({
  ...emptyStatement(),
  ...more,
  schema,
  mayCommit: true,
  mayCommitOpen: true,
})

/** The position of the word that says what is made. */
const kindAt = (tokens: readonly Token[]) =>
  tokens.findIndex(
    ({ key }, at) => (ROUTINES.has(key) || ADDITIONS.has(key)) && tokens[at - 1]?.key !== '=',
  )

/** True if it has a body, in which a semicolon need not end it. */
export const definesRoutine = (tokens: readonly Token[]) =>
  /^(?:create|alter)$/.test(tokens[0]?.key ?? '') && ROUTINES.has(tokens[kindAt(tokens)]?.key ?? '')

export function creating(tokens: readonly Token[]): Statement {
  const at = kindAt(tokens)
  const [kind, options] = [tokens[at]?.key ?? '', tokens.slice(0, at)]
  const isFilled = kind === 'table' && has(tokens, 'select')
  const filling = isFilled ? { ...mentioning(tokens), ...variablesIn(tokens) } : emptyStatement()
  if (!has(options, 'temporary'))
    return defining(ADDITIONS.has(kind) && !has(options, 'replace') ? 'adds' : 'changes', filling)
  const name = tableAt(tokens, tokens[at + 1]?.key === 'if' ? at + 4 : at + 1)
  return { ...filling, control: { kind: 'create-temporary', name } }
}

export function dropping(tokens: readonly Token[]): Statement {
  const [, kind = '', next] = tokens.slice(0, 3).map(({ key }) => key)
  if (kind === 'temporary' || kind === 'prepare') return emptyStatement()
  if (!/^tables?$/.test(kind)) return defining('changes')
  const subjects = splitAt(tokens.slice(next === 'if' ? 4 : 2), ',').map((part) => tableAt(part, 0))
  return defining('changes', { subjects, skippable: next === 'if' ? subjects.length : undefined })
}

export function altering(tokens: readonly Token[]): Statement {
  const isInPlace = tokens[1]?.key === 'table' && !has(tokens, 'rename', 'exchange')
  return defining('changes', { subjects: isInPlace ? [tableAt(tokens, 2)] : undefined })
}
