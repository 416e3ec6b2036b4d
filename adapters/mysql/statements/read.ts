// Reads the text of a call. Each outline is analysed once, whatever values it comes with.
import type { Statement } from '../../../src/sql/statement.js'
import { RecentTexts } from '../../../src/sql/statement-cache.js'
import { analyse, anything, hasBody, type Text } from './analyse.js'
import { type Mode, scan, Unreadable } from './scan.js'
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

// Parsing and converting a word takes about 10 µs, and skimming it about 0.5 µs.
const MOST_PARSED = 2000
const MOST_TOKENS = 20_000
const MOST_STATEMENTS = 500
const MOST_VARIANTS = 8

const variants = new RecentTexts<Variant[]>(() => [])

/** `parameters` are those of a prepared statement. It does not throw. */
export function read(text: string, mode: Mode, parameters?: readonly unknown[]): Read {
  try {
    const { outline, values } = scan(text, mode, parameters)
    const known = variants.get(outline)
    let variant = known.find(({ pins }) => pins.every(([at, value]) => values[at] === value))
    if (!variant) known.unshift((variant = variantOf(outline, values, mode)))
    known.length = Math.min(known.length, MOST_VARIANTS)
    const { statements } = variant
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

/** Leaves one row of a bulk insert and one value of a list, after which no value can be placed. */
const shortened = (outline: string) =>
  outline.replace(
    /`[^`]*`|(?:['?]|DEFAULT)(?:\s*(?:,|\)\s*,\s*\()\s*-?(?:['?]|DEFAULT\b|true\b|false\b))+/gi,
    (found) => (found.startsWith('`') ? found : "'"),
  )

function variantOf(outline: string, values: readonly unknown[], mode: Mode): Variant {
  const whole = tokensIn(outline, MOST_TOKENS)
  const tokens =
    whole ??
    tokensIn(shortened(outline), MOST_TOKENS)?.map(({ slots, ...rest }) =>
      slots ? { ...rest, slots: [-1] } : rest,
    )
  if (!tokens) return { pins: [], statements: [anything('a statement of more than 20,000 words')] }
  const pins: [number, unknown][] = []
  const text: Text = {
    words: whole ? MOST_PARSED : 0,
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
