import { eachWord, nameIn } from './lexer.js'

/** All that a trigger's body may have besides the columns of NEW and OLD. None of it reaches a table. */
const HARMLESS = new Set(
  `begin end if then else elsif return new old null and or not is distinct from row at time zone
   true false interval timestamp timestamptz date text int integer bigint with without tg_op
   current_timestamp localtimestamp current_date now clock_timestamp statement_timestamp
   transaction_timestamp timezone date_trunc extract epoch coalesce greatest lower upper trim
   ; . , ( ) : := = <> != < > <= >= + - * || '`.split(/\s+/),
)
const STARTS = new Set(['begin', 'then', 'else', ';'])

/** The columns that a function in PL/pgSQL sets, if all that it does is set columns of its own row. */
export function columnsSetIn(body: string): string[] | undefined {
  const words: string[] = []
  try {
    eachWord(body, (word) => words.push(word.startsWith('"') ? word : nameIn(word)), true)
  } catch {
    return undefined
  }
  const columns = new Set<string>()
  for (const [at, word] of words.entries()) {
    const isField = words[at - 1] === '.' && /^(?:new|old)$/.test(words[at - 2] ?? '')
    if (isField ? words[at + 1] === '(' : !HARMLESS.has(word) && !/^\d+$/.test(word))
      return undefined
    if (!STARTS.has(words[at - 1] ?? '') || !/^(?:new|old)$/.test(word)) continue
    // A statement that begins with a row is an assignment, and one to the whole row sets any column.
    if (word !== 'new' || words[at + 1] !== '.') return undefined
    columns.add(nameIn(words[at + 2] ?? ''))
  }
  const returnsOther = (word: string, at: number) =>
    word === 'return' && !(/^(?:new|old|null)$/.test(words[at + 1] ?? '') && words[at + 2] === ';')
  return words.some(returnsOther) ? undefined : [...columns]
}
