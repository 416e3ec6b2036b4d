import type { Statement } from './statement.js'

const MAX_TEXTS = 2000
const MAX_CHARACTERS = 2 ** 22

/** Remembers what the texts that were used lately say. */
export class StatementCache {
  // When the newer generation is full it replaces the older one, so texts that never recur cost
  // no bookkeeping and cannot push out those that do.
  #newer = new Map<string, readonly Statement[]>()
  #older = new Map<string, readonly Statement[]>()
  #characters = 0

  constructor(private readonly parse: (text: string) => readonly Statement[]) {}

  statementsIn(text: string): readonly Statement[] {
    let statements = this.#newer.get(text)
    if (statements) return statements
    statements = this.#older.get(text) ?? this.parse(text)
    // A failure may have been the parser's own, such as a lack of memory, and so is not kept.
    if (text.length > MAX_CHARACTERS / 2 || statements[0]?.opaque) return statements
    this.#characters += text.length
    if (this.#newer.size >= MAX_TEXTS || this.#characters > MAX_CHARACTERS) {
      this.#older = this.#newer
      this.#newer = new Map()
      this.#characters = text.length
    }
    this.#newer.set(text, statements)
    return statements
  }
}
