import type { Statement } from './statement.js'

const MAX_TEXTS = 2000
const MAX_CHARACTERS = 2 ** 22

/** Remembers something about each text that was used lately. */
export class RecentTexts<Known> {
  // When the newer generation is full it replaces the older one, so texts that never recur cost
  // no bookkeeping and cannot push out those that do.
  #newer = new Map<string, Known>()
  #older = new Map<string, Known>()
  #characters = 0

  constructor(
    private readonly find: (text: string) => Known,
    private readonly isKept: (known: Known) => boolean = () => true,
  ) {}

  get(text: string): Known {
    let known = this.#newer.get(text)
    if (known) return known
    known = this.#older.get(text) ?? this.find(text)
    if (text.length > MAX_CHARACTERS / 2 || !this.isKept(known)) return known
    this.#characters += text.length
    if (this.#newer.size >= MAX_TEXTS || this.#characters > MAX_CHARACTERS) {
      this.#older = this.#newer
      this.#newer = new Map()
      this.#characters = text.length
    }
    this.#newer.set(text, known)
    return known
  }
}

/** Remembers what the texts that were used lately say. */
export class StatementCache extends RecentTexts<readonly Statement[]> {
  constructor(parse: (text: string) => readonly Statement[]) {
    // A failure may have been the parser's own, such as a lack of memory, and so is not kept.
    super(parse, (statements) => !statements[0]?.opaque)
  }

  statementsIn(text: string): readonly Statement[] {
    return this.get(text)
  }
}
