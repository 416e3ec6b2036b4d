// Splits the outline of a text, which has no strings or comments left, into words.

export interface Token {
  readonly text: string
  /** In lower case, unless it is a quoted name, which then has none. */
  readonly key: string
  /** Set for anything that could be a name. */
  readonly name?: string
  /** For a value, its positions among the call's values. Those of a list or a column can be many. */
  readonly slots?: readonly number[]
}

const LETTER = String.raw`\w$\x80-\uffff`
const TOKENS = new RegExp(
  String.raw`\x60[^\x60]*(?:\x60\x60[^\x60]*)*\x60|[${LETTER}]+|@@?[${LETTER}.]*|<=>|->>?|<<|>>|[<>!:]=|<>|&&|\|\||\S`,
  'g',
)
const WORD = new RegExp(`^[${LETTER}]`)

/** Undefined if there are more than `most`. */
export function tokensIn(outline: string, most: number): Token[] | undefined {
  const tokens: Token[] = []
  let values = 0
  TOKENS.lastIndex = 0
  for (let match = TOKENS.exec(outline); match; match = TOKENS.exec(outline)) {
    const [text] = match
    if (tokens.length >= most) return undefined
    if (text === "'" || text === '?') tokens.push({ text, key: "'", slots: [values++] })
    else if (text.length > 1 && text.startsWith('`'))
      tokens.push({ text, key: '', name: text.slice(1, -1).replaceAll('``', '`') })
    else if (WORD.test(text)) tokens.push({ text, key: text.toLowerCase(), name: text })
    else tokens.push({ text, key: text.toLowerCase() })
  }
  return tokens
}

export const tokenOf = (text: string): Token => ({ text, key: text })

export const isVariable = (token: Token | undefined): boolean =>
  token !== undefined && token.key.startsWith('@') && !token.key.startsWith('@@')

export const has = (tokens: readonly Token[], ...keys: string[]) =>
  tokens.some(({ key }) => keys.includes(key))

/** The position of the first of these keys outside any parentheses, or else the end. */
export function findOuter(tokens: readonly Token[], from: number, ...keys: string[]): number {
  let depth = 0
  for (let at = from; at < tokens.length; at++) {
    const key = tokens[at]?.key ?? ''
    // After a dot, even a reserved word is a name.
    if (depth === 0 && keys.includes(key) && tokens[at - 1]?.key !== '.') return at
    depth += Number(key === '(') - Number(key === ')')
  }
  return tokens.length
}

/** Splits at each `key` outside any parentheses. */
export function splitAt(tokens: readonly Token[], key: string): Token[][] {
  const parts: Token[][] = []
  for (let from = 0; from < tokens.length;) {
    const end = findOuter(tokens, from, key)
    parts.push(tokens.slice(from, end))
    from = end + 1
  }
  return parts
}

export const wordsOf = (text: string) => new Set(text.trim().split(/\s+/))
