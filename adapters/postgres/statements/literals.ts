// Some ORMs write values into the text, so that no text recurs and each would be parsed and planned.

const VALUE = String.raw`(?:\d+|'[^']*(?:''[^']*)*')`
/** After anything else, such as a cast or a second string, a parameter might not mean the same. */
const END = String.raw`(?=[;),]|$| [A-Za-z])`
const LITERALS = new RegExp(
  String.raw`"[^"]*"|'[^']*'|(= |\bLIMIT |\bOFFSET )(${VALUE})${END}|\bIN \((${VALUE}(?:, ?${VALUE})*)\)`,
  'g',
)
const VALUES = new RegExp(VALUE, 'g')
const HAS_LITERAL = /(?:= |LIMIT |OFFSET |IN \()['\d]/
/** Parameters, escapes and comments would need a whole lexer, and `'now'` reads the clock. */
const IS_UNUSUAL = /[$\\]|--|\/\*|'now'|;\s*\S/
const LONGEST = 20_000

const valueIn = (literal: string) =>
  literal.startsWith("'") ? literal.slice(1, -1).replaceAll("''", "'") : literal

/** The same SELECT with parameters for the values that it compares, or undefined if it has none. */
export function withoutLiterals(text: string): { text: string; values: string[] } | undefined {
  if (!text.startsWith('SELECT ') || text.length > LONGEST) return undefined
  if (!HAS_LITERAL.test(text) || IS_UNUSUAL.test(text)) return undefined
  const values: string[] = []
  const parameterFor = (literal: string) => `$${values.push(valueIn(literal))}`
  const replaced = text.replace(LITERALS, (all, before?: string, one?: string, list?: string) => {
    if (list !== undefined) return `IN (${list.replace(VALUES, parameterFor)})`
    return one === undefined ? all : `${before}${parameterFor(one)}`
  })
  return { text: replaced, values }
}
