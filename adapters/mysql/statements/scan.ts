// mysql2 writes values into the text, so hardly any text recurs. Taking them out gives one that does.
import { Bytes } from '../bytes.js'

/** What decides how a server splits a text into words. */
export interface Mode {
  /** Whether double quotes make a name. Undefined if the server has not told it. */
  readonly hasAnsiQuotes: boolean | undefined
  readonly hasEscapes: boolean
  /** Such as 101106 for 10.11.6. Undefined if the server has not told it. */
  readonly version: number | undefined
  readonly isMariaDb: boolean
}

export interface Scanned {
  /** The text with no comments, with `'` for each value in it, and with backticks for all quoted names. */
  readonly outline: string
  /** One for each `'` and `?` of the outline. Undefined where it is not known. */
  readonly values: readonly unknown[]
  /** It had too many values, so the outline lacks most of them, and none is known. */
  readonly isCut: boolean
}

/** The same text could be read in two ways, or is too long to be read at all. */
export class Unreadable extends Error {}

// These keep a scan within a few milliseconds. Past the first, a run of values counts as one.
const MOST_VALUES = 4000
const MOST_STEPS = 20_000
const MOST_UNESCAPED = 20_000
const LONGEST = 2 ** 21

const LETTER = String.raw`\w$\x80-\uffff`
const quoted = (mark: string, hasEscapes: boolean) =>
  hasEscapes
    ? String.raw`${mark}[^${mark}\\]*(?:(?:\\[^]|${mark}${mark})[^${mark}\\]*)*${mark}`
    : `${mark}[^${mark}]*(?:${mark}${mark}[^${mark}]*)*${mark}`
const NUMBER = String.raw`0x[\da-fA-F]+|0b[01]+|\d+\.\d*(?:[eE][+-]?\d+)?|(?:\d+|\.\d+)(?:[eE][+-]?\d+)?(?![${LETTER}])`

const patternFor = (hasEscapes: boolean, hasAnsiQuotes: boolean) =>
  new RegExp(
    [
      '`[^`]*`',
      quoted("'", hasEscapes),
      quoted('"', hasEscapes && !hasAnsiQuotes),
      String.raw`(?<![${LETTER}.@\x60])(?:${NUMBER}|[xX]'[\da-fA-F]*')`,
      String.raw`(?<=[(,] ?)(?:NULL|null)(?= ?[,)])`,
      String.raw`/\*M?!(?:\d{5,6})?|/\*[^]*?(?:\*/|$)|\*(?=/)|#[^\n]*|--(?![^\0- \x7f])[^\n]*|\?`,
    ].join('|'),
    'g',
  )
const PATTERNS = [false, true].map((escapes) =>
  [false, true].map((ansi) => patternFor(escapes, ansi)),
)

/** The values that follow one in a list, or in the rows of an insert. */
const RUNS = [false, true].map((hasEscapes) => {
  const value = `${quoted("'", hasEscapes)}|(?:-?[\\d.]+|NULL|DEFAULT|now\\(\\)|current_timestamp|true|false|\\?)(?=[,)])`
  return new RegExp(String.raw`(?:(?:,|\), ?\()\s*(?:${value})){1,1000}`, 'iy')
})

const ESCAPES: Readonly<Record<string, string | undefined>> = {
  '0': '\0',
  b: '\b',
  n: '\n',
  r: '\r',
  t: '\t',
  Z: '\x1a',
  '%': '\\%',
  _: '\\_',
}

/** Undefined once the text has used up its budget for unescaping, which is slow. */
function stringIn(
  literal: string,
  hasEscapes: boolean,
  budget: { left: number },
): string | undefined {
  const [mark, text] = [literal.charAt(0), literal.slice(1, -1)]
  const isEscaped = hasEscapes && text.includes('\\')
  if (!isEscaped && !text.includes(mark)) return text
  if (text.length > budget.left) return undefined
  budget.left -= text.length
  if (!isEscaped) return text.replaceAll(mark + mark, mark)
  return text.replace(mark === "'" ? /\\[^]|''/g : /\\[^]|""/g, (pair) =>
    pair.startsWith('\\') ? (ESCAPES[pair.charAt(1)] ?? pair.charAt(1)) : mark,
  )
}

function bareValueIn(literal: string): unknown {
  if (/^\d+$/.test(literal))
    return literal.length < 16 ? Number(literal) : literal.length < 21 ? BigInt(literal) : undefined
  if (/^n/i.test(literal)) return null
  const hex = /^(?:0x|x')([\da-f]*)/i.exec(literal)?.[1]
  return hex !== undefined && hex.length % 2 === 0 ? new Bytes(hex.toLowerCase()) : undefined
}

/** Whether the server runs what is in a comment that begins like `/*!80000`. */
function runs(opening: string, { version, isMariaDb }: Mode): boolean {
  if (opening === '/*!') return true
  if (version === undefined)
    throw new Unreadable('a comment for some versions of an unknown server')
  const least = Number(opening.slice(opening.indexOf('!') + 1))
  if (opening.includes('M')) return isMariaDb && least <= version
  // MariaDB leaves what is meant for MySQL 5.7 and later to MySQL.
  return least <= version && !(isMariaDb && least >= 50_700 && least <= 99_999)
}

/** `parameters` are those of a prepared statement. */
export function scan(
  text: string,
  mode: Mode,
  parameters: readonly unknown[] = [],
  most = MOST_VALUES,
): Scanned {
  if (text.length > LONGEST) throw new Unreadable('a statement of more than 2 million characters')
  const { hasEscapes, hasAnsiQuotes } = mode
  const pattern = PATTERNS[Number(hasEscapes)]?.[Number(hasAnsiQuotes === true)] as RegExp
  const values: unknown[] = []
  let [outline, from, used, steps, isInCode] = ['', 0, 0, 0, false]
  const [run, budget] = [RUNS[Number(hasEscapes)] as RegExp, { left: MOST_UNESCAPED }]
  pattern.lastIndex = 0
  for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
    if (++steps > MOST_STEPS) throw new Unreadable('a statement with too many names and values')
    const [found] = match
    const first = found.charAt(0)
    if (first === '`' || (first === '*' && !isInCode)) continue
    let shown = "'"
    if (first === '"' && hasAnsiQuotes === undefined)
      throw new Unreadable('a statement with double quotes under an unknown sql_mode')
    if (first === '"' && hasAnsiQuotes)
      shown = `\`${found.slice(1, -1).replaceAll('""', '"').replaceAll('`', '``')}\``
    else if (first === "'" || first === '"') values.push(stringIn(found, hasEscapes, budget))
    else if (first === '?') {
      values.push(parameters[used++])
      shown = '?'
    } else if ('/*#-'.includes(first)) {
      shown = ' '
      if (first === '*') [isInCode, pattern.lastIndex] = [false, pattern.lastIndex + 1]
      else if (/^\/\*M?!/.test(found)) {
        if (runs(found, mode)) isInCode = true
        else pattern.lastIndex = endOfSkipped(text, pattern.lastIndex)
      }
    } else values.push(bareValueIn(found))
    if (values.length > most && shown !== ' ' && !shown.startsWith('`')) {
      run.lastIndex = pattern.lastIndex
      if (run.test(text)) pattern.lastIndex = run.lastIndex
    }
    outline += text.slice(from, match.index) + shown
    from = pattern.lastIndex
  }
  const isCut = values.length > most
  outline = from === 0 ? text : outline + text.slice(from)
  return { outline, values: isCut ? [] : values, isCut }
}

function endOfSkipped(text: string, from: number): number {
  const end = text.indexOf('*/', from)
  // The server allows one comment inside such a comment, but not inside an ordinary one.
  if (end < 0 || text.slice(from, end).includes('/*')) throw new Unreadable('a nested comment')
  return end + 2
}
