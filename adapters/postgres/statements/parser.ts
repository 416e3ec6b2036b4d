import type * as Library from 'libpg-query'
import { opaqueStatement, type Statement } from '../../../src/sql/statement.js'
import { StatementCache } from '../../../src/sql/statement-cache.js'
import { analyse } from './analyse.js'
import { eachWord } from './lexer.js'
import { skim } from './skim.js'

// Parsing blocks the event loop for about 5 µs a word, and WebAssembly never gives memory back.
const MOST_WORDS = 5000
const LONGEST_PARSED = 2 ** 18
const LONGEST_SKIMMED = 2 ** 21

const UNPARSED = [opaqueStatement('a statement that libpg-query could not parse')]
const TOO_LONG = [opaqueStatement('a statement of more than 2 million characters')]

function isQuickToParse(text: string): boolean {
  if (text.length <= MOST_WORDS) return true
  let words = 0
  if (text.length <= LONGEST_PARSED) eachWord(text, () => ++words <= MOST_WORDS, true)
  return words > 0 && words <= MOST_WORDS
}

function parserOf(library: Pick<typeof Library, 'parseSync'>): StatementCache {
  const parse = (text: string) =>
    (library.parseSync(text).stmts ?? []).map(({ stmt }) => analyse(stmt))
  return new StatementCache((text): readonly Statement[] => {
    if (text.length > LONGEST_SKIMMED) return TOO_LONG
    if (text.trim() === '') return []
    try {
      return isQuickToParse(text) ? parse(text) : skim(text, parse)
    } catch {
      return UNPARSED
    }
  })
}

let loading: Promise<StatementCache> | undefined
let loaded: StatementCache | undefined

async function load(): Promise<StatementCache> {
  try {
    const library = await import('libpg-query')
    await library.loadModule()
    const parser = parserOf(library)
    // Other major versions give other trees, in which tables would be missed with nothing said.
    const [probe] = parser.statementsIn('DELETE FROM t WHERE id = 1 RETURNING id')
    if (probe?.returnsRows && probe.writes[0]?.query?.conditions[0]?.equalities[0])
      return (loaded = parser)
    throw new Error('the installed version gives syntax trees of another form')
  } catch (cause) {
    loading = undefined
    throw new Error(
      'herdless: trackPostgres() needs libpg-query 18 to read SQL. Run "npm install libpg-query@18". ' +
        `Loading it failed: ${(cause as Error).message}`,
      { cause },
    )
  }
}

export const loadParser = (): Promise<StatementCache> => (loading ??= load())

export const statementsIn = (text: string) => loaded?.statementsIn(text) ?? UNPARSED
