import type * as Library from 'libpg-query'
import { analyse } from './analyse.js'
import { opaqueStatement, type Statement } from './statement.js'

const MAX_TEXTS = 2000
const MAX_CHARACTERS = 2 ** 20
// Parsing blocks the event loop, and WebAssembly never gives back the memory that it took.
const LONGEST_PARSED = 2 ** 21

const UNPARSED = [opaqueStatement('a statement that libpg-query could not parse')]
const TOO_LONG = [opaqueStatement('a statement of more than 2 million characters')]

/** Turns SQL into statements, and remembers the texts that were used lately. */
export class Parser {
  // When the newer generation is full it replaces the older one, so texts that never recur cost
  // no bookkeeping and cannot push out those that do.
  #newer = new Map<string, readonly Statement[]>()
  #older = new Map<string, readonly Statement[]>()
  #characters = 0

  constructor(private readonly library: Pick<typeof Library, 'parseSync'>) {}

  statementsIn(text: string): readonly Statement[] {
    let statements = this.#newer.get(text)
    if (statements) return statements
    statements = this.#older.get(text) ?? this.#parse(text)
    // A failure may have been the parser's own, such as a lack of memory, and so is not kept.
    if (text.length > MAX_CHARACTERS / 16 || statements === UNPARSED) return statements
    this.#characters += text.length
    if (this.#newer.size >= MAX_TEXTS || this.#characters > MAX_CHARACTERS) {
      this.#older = this.#newer
      this.#newer = new Map()
      this.#characters = text.length
    }
    this.#newer.set(text, statements)
    return statements
  }

  #parse(text: string): readonly Statement[] {
    if (text.length > LONGEST_PARSED) return TOO_LONG
    if (text.trim() === '') return []
    try {
      const { stmts = [] } = this.library.parseSync(text)
      return stmts.map(({ stmt }) => analyse(stmt))
    } catch {
      return UNPARSED
    }
  }
}

let loading: Promise<Parser> | undefined

async function load(): Promise<Parser> {
  try {
    const library = await import('libpg-query')
    await library.loadModule()
    const parser = new Parser(library)
    // Other major versions give other trees, in which tables would be missed with nothing said.
    const [probe] = parser.statementsIn('DELETE FROM t WHERE id = 1 RETURNING id')
    if (probe?.returnsRows && probe.writes[0]?.filter?.has('id')) return parser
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

export const loadParser = (): Promise<Parser> => (loading ??= load())
