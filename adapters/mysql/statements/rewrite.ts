// The parser knows many dialects, and MySQL's not in full. This gives it a text that reads and writes
// the same columns, in only the syntax that it is known to take as MySQL does.
import { BUILT_IN } from './functions.js'
import { BARE_CALLS, KEYWORDS, MODIFIERS } from './keywords.js'
import { findOuter, isVariable, type Token, tokenOf, wordsOf } from './tokens.js'

/** Gives a value of the call. What is made from the text then holds only for calls with that value. */
export type Pin = (token: Token) => unknown

export interface Rewritten {
  readonly text: string
  /** The placeholder `?3` stands for the fourth of these. */
  readonly values: readonly Token[]
  /** What it costs to parse, in words. */
  readonly words: number
  /** How deep its syntax tree can be. */
  readonly depth: number
}

/** The tree of a SELECT has many fields, and costs as much as this many words. */
const PER_SELECT = 15
const NO_VALUE = ['-', 'null']
// The parser binds XOR tighter than `=`, and `||` may be OR or may join strings. An OR with a branch
// that proves nothing keeps every column, and gives no equality that might be wrong.
const LOOSE = ['or', 'null', 'or']

const OPERATORS = new Map<string, readonly string[]>([
  ...['xor', '||'].map((one) => [one, LOOSE] as const),
  ...['|', '&', '^', '<<', '>>', '->', '->>', 'div', '!', '~'].map((one) => [one, ['-']] as const),
  ['&&', ['and']],
  ['distinctrow', ['distinct']],
])
const VERBS = wordsOf('select insert replace update delete distinct all')
const TYPES = wordsOf('binary char datetime decimal float time varchar')
/** Each of these makes a tree one deeper. */
const LINKS = wordsOf(
  'and or not is in like regexp rlike between collate + - * / % = < > <= >= <> != <=>',
)
const SETS = wordsOf('union except intersect')

const quoted = (name: string): Token => ({
  text: `\`${name.replaceAll('`', '``')}\``,
  key: '',
  name,
})

/** Undefined if it would have more than about `most` words. */
export function rewrite(given: readonly Token[], pin: Pin, most: number): Rewritten | undefined {
  const short = withoutRepeats(given)
  if (short.length > most) return undefined
  const tokens = withPlainWords(withJoinsForCommas(short), pin)
  const values: Token[] = []
  const words = tokens.map((token) => (token.slots ? `?${values.push(token) - 1}` : token.text))
  const selects = tokens.filter(({ key }) => key === 'select').length
  return {
    text: words.join(' '),
    values,
    words: words.length + PER_SELECT * selects,
    depth: depthOf(tokens),
  }
}

/** The parser takes only joins for the tables of an UPDATE, and no `.*` after those of a DELETE. */
function withJoinsForCommas(tokens: readonly Token[]): readonly Token[] {
  const verb = tokens[0]?.key
  if (verb === 'delete') {
    const end = findOuter(tokens, 0, 'where', 'returning')
    const isStar = (at: number) => tokens[at]?.key === '*' && tokens[at - 1]?.key === '.'
    return tokens.filter((_, at) => at >= end || !(isStar(at) || isStar(at + 1)))
  }
  if (verb !== 'update') return tokens
  const [end, copy] = [findOuter(tokens, 0, 'set'), [...tokens]]
  for (let at = findOuter(tokens, 0, ','); at < end; at = findOuter(tokens, at + 1, ','))
    copy[at] = tokenOf('cross join')
  return copy
}

/** Makes one value of an IN list, and one row of rows that are alike, so that length costs no parsing. */
function withoutRepeats(tokens: readonly Token[]): Token[] {
  const kept: Token[] = []
  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at] as Token
    kept.push(token)
    if (tokens[at + 1]?.key !== '(') continue
    const isList = token.key === 'in'
    if (!isList && !/^values?$/.test(token.key)) continue
    const from = isList ? at + 2 : at + 1
    const length = isList ? 1 : findOuter(tokens, from + 1, ')') + 1 - from
    const first = tokens.slice(from, from + length)
    const isAlike = (start: number) =>
      tokens[start - 1]?.key === ',' &&
      first.every(({ text, slots }, n) =>
        slots ? tokens[start + n]?.slots : tokens[start + n]?.text === text,
      )
    let end = from + length + 1
    while (isAlike(end)) end += length + 1
    if (end === from + length + 1 || (isList && (!first[0]?.slots || tokens[end - 1]?.key !== ')')))
      continue
    const column = (n: number) => {
      const slots: number[] = []
      for (let one = from + n; one < end - 1; one += length + 1)
        slots.push(tokens[one]?.slots?.[0] ?? -1)
      return slots
    }
    if (isList) kept.push(tokenOf('('))
    kept.push(...first.map((one, n) => (one.slots ? { ...one, slots: column(n) } : one)))
    at = end - 2
  }
  return kept
}

function withPlainWords(tokens: readonly Token[], pin: Pin): Token[] {
  const plain: Token[] = []
  const keyAt = (at: number) => tokens[at]?.key ?? ''
  const add = (words: readonly string[]) => plain.push(...words.map(tokenOf))
  for (let at = 0; at < tokens.length; at++) {
    const token = tokens[at] as Token
    const { key, name } = token
    const [before, after] = [plain.at(-1)?.key ?? '', keyAt(at + 1)]
    const phrase = (words: string) => words.split(' ').every((word, n) => keyAt(at + n) === word)
    if (name !== undefined && (before === '.' || after === '.')) plain.push(quoted(name))
    else if (token.slots) {
      if (after === "'") {
        // Strings that follow each other are one.
        while (keyAt(at + 1) === "'") at++
        add(NO_VALUE)
      } else if (before === 'as') plain.push(quoted(String(pin(token))))
      else if (before === 'path') add(["'$'"])
      else if (isLength(plain)) add(['1'])
      else plain.push(token)
    } else if (key.startsWith('@')) {
      if (key === '@') at++
      add(NO_VALUE)
    } else if (key === ':=') add(isVariable(tokens[at - 1]) ? LOOSE : ['='])
    else if (after === "'" && /^(?:_\w+|[nb]|date|time|timestamp)$/.test(key)) add(['-'])
    else if (key === 'binary' && before !== 'as' && before !== 'collate' && after !== ')')
      add(['-'])
    else if (key === 'mod' && after !== '(') add(['%'])
    else if (OPERATORS.has(key)) add(OPERATORS.get(key) ?? [])
    else if (MODIFIERS.has(key) && VERBS.has(before)) continue
    else if (key === 'lock' && phrase('lock in share mode')) at += 3
    else if (key === 'sounds' && after === 'like') continue
    else if (/^(?:next|previous)$/.test(key) && phrase(`${key} value for`)) {
      add([key === 'next' ? 'nextval' : 'lastval', '(', ')'])
      at += keyAt(at + 4) === '.' ? 5 : 3
    } else if (key === 'into' && isVariable(tokens[at + 1])) {
      for (at++; keyAt(at + 1) === ',' && isVariable(tokens[at + 2]);) at += 2
    } else if (BARE_CALLS.has(key) && after !== '(') add([key, '(', ')'])
    else if (name === undefined || KEYWORDS.has(key) || key === 'dual') plain.push(token)
    // Quotes keep a name from being taken for a keyword of another dialect.
    else plain.push(after === '(' && BUILT_IN.has(key) ? token : quoted(name))
  }
  return plain
}

/** True if the next value is a length in a type such as `DECIMAL(10, 2)`. */
function isLength(plain: readonly Token[]): boolean {
  const open = plain.at(-1)?.key === ',' && plain.at(-2)?.key === '1' ? -3 : -1
  const type = plain.at(open - 1)
  return plain.at(open)?.key === '(' && TYPES.has(type?.name?.toLowerCase() ?? '')
}

function depthOf(tokens: readonly Token[]): number {
  const newLevel = () => ({ links: 0, sets: 0, inner: 0, deepest: 0 })
  const outer: ReturnType<typeof newLevel>[] = []
  let [level, deepest] = [newLevel(), 0]
  for (const { key } of tokens) {
    if (key === '(') {
      outer.push(level)
      level = newLevel()
    } else if (key === ')') {
      const depth = level.deepest + level.sets + 5
      level = outer.pop() ?? level
      level.inner = Math.max(level.inner, depth)
    } else if (key === ',') level.links = level.inner = 0
    else if (LINKS.has(key)) level.links++
    else if (SETS.has(key)) level.sets++
    level.deepest = Math.max(level.deepest, level.links + level.inner)
    deepest = Math.max(deepest, level.deepest + level.sets)
  }
  return deepest
}
