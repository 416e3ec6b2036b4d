// Works out what a SELECT, INSERT, REPLACE, UPDATE or DELETE reads and writes.
import { emptyStatement, type Setting, type Statement } from '../../../src/sql/statement.js'
import { Operands } from './operands.js'
import { treeOf } from './parser.js'
import { queryOf } from './query.js'
import { type Pin, rewrite, type Rewritten } from './rewrite.js'
import { skim, tablesIn } from './skim.js'
import { Unsupported } from './syntax.js'
import { has, isVariable, type Token } from './tokens.js'
import { walk } from './walker.js'
import { deleting, inserting, updating } from './writes.js'

/** What the statements of one text share. */
export interface Reading {
  readonly pin: Pin
  /** How many more words may be parsed. */
  words: number
}

// A tree of about 800 levels overflows the parser's stack, after which it never works again.
const DEEPEST = 400
/** Each call of the parser costs as much as this many words. */
const PER_STATEMENT = 30

function parsed({ text, values }: Rewritten, pin: Pin): Statement {
  const tree = treeOf(text)
  const { Query: query, Insert: insert, Update: update, Delete: removal } = tree
  const [statement, operands] = [emptyStatement(), new Operands(values, pin)]
  walk(tree, statement)
  if (query)
    return { ...statement, query: queryOf(query, operands, statement.offsets), returnsRows: true }
  const writes =
    (insert && inserting(insert, operands)) ??
    (update && updating(update, operands)) ??
    (removal && deleting(removal, operands))
  if (!writes) throw new Unsupported()
  // With USING, the names after `DELETE FROM` may be aliases.
  const aliases = removal?.using ? aliasesIn(removal.from, removal.using) : []
  const reads = [
    ...statement.reads.filter((one) => !aliases.includes(one)),
    ...writes.map(({ table }) => table),
  ]
  const returnsRows = (insert ?? update ?? removal)?.returning !== undefined

  return { ...statement, reads: [...new Set(reads)], writes, returnsRows, countsWrites: true }
}

/** The names in `targets` that are no tables of `sources`. */
function aliasesIn(targets: object, sources: object): string[] {
  const [own, real] = [targets, sources].map((part) => {
    const statement = emptyStatement()
    walk(part, statement)
    return statement.reads
  })
  return own?.filter((name) => !real?.includes(name)) ?? []
}

function parsedOrSkimmed(tokens: readonly Token[], reading: Reading): Statement {
  const rewritten =
    reading.words > PER_STATEMENT ? rewrite(tokens, reading.pin, reading.words) : undefined
  if (!rewritten || rewritten.words > reading.words || rewritten.depth > DEEPEST)
    return skim(tokens)
  reading.words -= rewritten.words + PER_STATEMENT
  try {
    return parsed(rewritten, reading.pin)
  } catch {
    const statement = skim(tokens)
    const tables = new Set([...statement.writes.map(({ table }) => table), ...tablesIn(tokens)])
    const warning =
      `trackMysql() could not parse a statement${tables.size > 0 ? ` on ${[...tables].join(', ')}` : ''}. ` +
      'Its writes count for their whole tables, and what it reads is invalidated by every write.'
    return { ...statement, warning }
  }
}

/** The user variables that a statement sets with `:=` or INTO, and those that it needs from before. */
export function variablesIn(tokens: readonly Token[]): {
  settings: Setting[]
  variables: string[]
} {
  const [set, read, begun] = [new Set<string>(), new Set<string>(), new Set<string>()]
  let isInto = false
  tokens.forEach((token, at) => {
    if (!isVariable(token))
      return void (isInto = token.key === 'into' || (isInto && token.key === ','))
    const [sign, value, end] = tokens.slice(at + 1, at + 4).map(({ key }) => key)
    ;(isInto || sign === ':=' ? set : read).add(token.key)
    // This is how `(SELECT @rank := 0)` gives a variable its first value.
    if (sign === ':=' && value === "'" && /^[),]$/.test(end ?? '')) begun.add(token.key)
  })
  // A lone `@` has a quoted name, which is not followed.
  set.delete('@')
  const constant = (text: string) => ({ constant: text, cast: undefined })
  return {
    settings: Array.from(set, (name) => ({
      name: constant(name),
      value: constant(''),
      isLocal: false,
    })),
    variables: [...read].filter((name) => !begun.has(name)),
  }
}

export function querying(tokens: readonly Token[], reading: Reading): Statement {
  const statement = { ...parsedOrSkimmed(tokens, reading), ...variablesIn(tokens) }
  statement.hasList ||= has(tokens, 'in', 'or')
  statement.hasEffect ||= has(tokens, 'outfile', 'dumpfile')
  if (tokens[1]?.key === 'delayed')
    statement.warning =
      'INSERT DELAYED may write its rows after their invalidation, so a response can lack them for ' +
      'its whole ttl. Leave out DELAYED.'
  // A variable can carry a value from row to row, FOUND_ROWS() counts rows past the limit, and the
  // relevance of a full-text match depends on all the rows of its table.
  if (statement.settings.length > 0 || has(tokens, 'sql_calc_found_rows', 'against', 'into'))
    statement.query = undefined
  return statement
}
