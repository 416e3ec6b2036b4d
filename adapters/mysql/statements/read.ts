// Reads the text of a call. Each outline is analysed once, whatever values it comes with.
import type { Statement } from '../../../src/sql/statement.js'
import { RecentTexts } from '../../../src/sql/statement-cache.js'
import { analyse, anything, hasBody, type Text } from './analyse.js'
import { type Mode, scan, type Scanned, Unreadable } from './scan.js'
import { type Token, tokensIn } from './tokens.js'

export interface Read {
  readonly statements: readonly Statement[]
  readonly values: readonly unknown[]
}

/** What an outline says where a few of its values, such as the 2 of `ORDER BY 2`, are these. */
interface Variant {
  readonly pins: readonly (readonly [at: number, value: unknown])[]
  readonly statements: readonly Statement[]
}

// Parsing and converting a word takes up to 25 µs, and skimming it about 1 µs.
const MOST_PARSED = 1200
const MOST_TOKENS = 12_000
const MOST_STATEMENTS = 500
const MOST_VARIANTS = 8

const TOO_LONG = [anything('a statement of more than 12,000 words')]

const variants = new RecentTexts<Variant[]>(() => [])

/** `parameters` are those of a prepared statement. It does not throw. */
export function read(text: string, mode: Mode, parameters?: readonly unknown[]): Read {
  try {
    let scanned = scan(text, mode, parameters)
    let statements = statementsOf(scanned, mode)
    // A bulk insert is short enough once it has only one of its rows.
    if (statements === TOO_LONG)
      statements = statementsOf((scanned = scan(text, mode, [], 0)), mode)
    const { outline, values } = scanned
    // The server reads the rest under the new mode, so its strings may not end where ours do.
    const isInDoubt = statements.length > 1 && /sql_mode/i.test(outline) && /["\\]/.test(text)
    if (isInDoubt)
      throw new Unreadable('a script that changes sql_mode and has double quotes or backslashes')
    return { statements, values }
  } catch (error) {
    const what = error instanceof Unreadable ? error.message : 'a statement that could not be read'
    return { statements: [anything(what)], values: [] }
  }
}

function statementsOf(scanned: Scanned, mode: Mode): readonly Statement[] {
  const { outline, values, isCut } = scanned
  const known = variants.get(isCut ? `\0${outline}` : outline)
  let variant = known.find(({ pins }) => pins.every(([at, value]) => values[at] === value))
  if (!variant) known.unshift((variant = variantOf(scanned, mode)))
  known.length = Math.min(known.length, MOST_VARIANTS)
  return variant.statements
}

function variantOf({ outline, values, isCut }: Scanned, mode: Mode): Variant {
  const tokens = tokensIn(outline, MOST_TOKENS)
  if (!tokens) return { pins: [], statements: TOO_LONG }
  const pins: [number, unknown][] = []
  const text: Text = {
    words: isCut ? 0 : MOST_PARSED,
    pin({ slots: [at = -1] = [] }) {
      pins.push([at, values[at]])
      return values[at]
    },
    inner(source) {
      // The same outline may come under another mode, and a long one would not be limited.
      const [only, other] =
        /["\\]|\/\*/.test(source) || source.length > text.words ? [] : read(source, mode).statements
      text.words -= source.length
      return only && !other ? only : anything('a PREPARE that is not understood')
    },
  }
  return { pins, statements: statementsIn(tokens, text) }
}

function statementsIn(tokens: readonly Token[], text: Text): Statement[] {
  const statements: Statement[] = []
  for (let from = 0; from < tokens.length;) {
    let end = from
    while (end < tokens.length && tokens[end]?.key !== ';') end++
    const own = tokens.slice(from, end)
    const isLast = end >= tokens.length - 1
    if (statements.length >= MOST_STATEMENTS)
      return [...statements, anything('a script of more than 500 statements')]
    const statement = own.length > 0 ? analyse(own, text) : undefined
    if (statement) statements.push(statement)
    // The rest goes with a body. That counts as changing everything, which covers whatever follows it.
    if (!isLast && hasBody(own)) break
    from = end + 1
  }
  return statements
}
