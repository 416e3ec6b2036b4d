// What the bodies of triggers, stored routines and events can do. MySQL's catalog gives their strings
// with the quotes inside unescaped, so these go by every word, even in a string or a comment.
import type { Routine } from '../../../src/sql/catalog/facts.js'
import { BUILT_IN, DRIFTING, PLAIN_ROUTINE } from '../statements/functions.js'
import { KEYWORDS } from '../statements/keywords.js'
import { wordsOf } from '../statements/tokens.js'

const NAME = String.raw`[\w$\x80-\uffff]+`
const CALLS = new RegExp(
  String.raw`(\.\s*)?(?<![\w$\x80-\uffff])(${NAME})[\x60"]?\s*(?=\(|/\*|#|--\s)`,
  'g',
)
// REPLACE and INSERT are also functions of strings.
const WRITES =
  /\b(?:update|delete|call|execute|load|next\s+value|(?:insert|replace|truncate)\b(?!\s*\())\b/i
const READS = /\b(?:from|table|handler)\b/i
/** These can stand before a parenthesis or a comment in a stored program. */
const SYNTAX =
  wordsOf(`begin bigint datetime do elseif enum float numeric return smallint tinyint until
  varbinary while`)

export const wordsIn = (body: string) => new Set(body.toLowerCase().match(new RegExp(NAME, 'g')))

/** True if it may write a table, by itself or through another routine. */
export function mayWrite(body: string): boolean {
  if (WRITES.test(body)) return true
  for (const [, schema, found = ''] of body.matchAll(CALLS)) {
    const name = found.toLowerCase()
    const isKnown =
      BUILT_IN.get(name)?.hasEffect === false || KEYWORDS.has(name) || SYNTAX.has(name)
    if (schema !== undefined || !isKnown) return true
  }
  return false
}

/** `body` is null if the role may not see it. What a routine declares about its data is not enforced. */
export function routineOf(body: string | null): Routine {
  const words = wordsIn(body ?? '')
  return {
    ...PLAIN_ROUTINE,
    reach: !body || mayWrite(body) ? 2 : READS.test(body) ? 1 : 0,
    isAggregate: /\bfetch\s+group\b/i.test(body ?? ''),
    drifts: [...DRIFTING].some((one) => words.has(one)),
  }
}

/** The columns that a trigger sets, if all that it changes is columns of its own row. */
export function columnsSetIn(body: string | null): string[] | undefined {
  if (!body || mayWrite(body)) return undefined
  const columns = new Set<string>()
  const uses =
    /(\b(?:and|if|elseif|not|or|when)[ \t]+|[=(][ \t]*)?[`"]?\bnew\b[`"]?\s*(?:\.\s*(?:`([^`]+)`|([\w$\x80-\uffff]+)))?(\s*(?::?=|\/\*|#|--))?/gi
  const hasComments = /\/\*|#|--/.test(body)
  for (const [, tested, quoted, plain, sign] of body.matchAll(uses)) {
    const column = (quoted ?? plain)?.toLowerCase()
    if (column === undefined && (sign || /\bnew\b[`"]?\s*\.\s*[^`\w]/i.test(body))) return undefined
    if (column && (/\binto\b/i.test(body) || (sign && (!tested || hasComments))))
      columns.add(column)
  }
  return [...columns]
}
