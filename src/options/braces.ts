import { invalid } from './check.js'

/** Splits `'a{b}c'` into the literals `a` and `c`, and the name `b`. */
export function splitBraces(text: string, option: string): { literals: string[]; names: string[] } {
  const parts = text.split(/\{([^{}]*)\}/)
  const literals = parts.filter((_, index) => index % 2 === 0)
  if (literals.some((literal) => /[{}]/.test(literal))) {
    throw invalid(option, text, "Match each brace, as in 'product:{id}'.")
  }
  return { literals, names: parts.filter((_, index) => index % 2 === 1) }
}
