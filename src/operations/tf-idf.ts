export type Measure = 'cosine' | 'euclidean' | 'manhattan'

/** How often each word occurs. */
export type Terms = Map<string, number>

// Chinese and Japanese are written without spaces, so each of their characters counts as a term.
const WORD =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}]|(?:(?![\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}])[\p{L}\p{M}\p{N}]){1,40}/gu

export function termsIn(text: string): Terms {
  const terms: Terms = new Map()
  for (const [word] of text.normalize('NFKC').toLowerCase().matchAll(WORD))
    terms.set(word, (terms.get(word) ?? 0) + 1)
  return terms
}

/**
 * Word frequencies across documents, used to score a document against a query. A score of 1 means
 * identical, and 0 means no word in common.
 */
export class Corpus {
  /** The number of distinct words in each document, summed over all documents. */
  size = 0
  #documents = 0
  readonly #frequency: Terms = new Map()

  add(terms: Terms): void {
    this.#documents++
    this.size += terms.size
    for (const word of terms.keys()) this.#frequency.set(word, (this.#frequency.get(word) ?? 0) + 1)
  }

  similarity(query: Terms, document: Terms, measure: Measure): number {
    const power = measure === 'manhattan' ? 1 : 2
    const [a, b] = [this.#unit(query, power), this.#unit(document, power)]
    let shared = 0
    for (const [word, own] of a)
      shared += power === 1 ? Math.min(own, b.get(word) ?? 0) : own * (b.get(word) ?? 0)
    // For unit vectors, `1 - distance / maximum distance` simplifies to these expressions.
    return measure === 'euclidean' ? 1 - Math.sqrt(Math.max(0, 1 - shared)) : shared
  }

  #unit(terms: Terms, power: number): Terms {
    const rarity = (word: string) =>
      1 + Math.log((1 + this.#documents) / (1 + (this.#frequency.get(word) ?? 0)))
    const weights = Array.from(terms, ([word, count]) => [word, count * rarity(word)] as const)
    const length = weights.reduce((sum, [, weight]) => sum + weight ** power, 0) ** (1 / power)
    return new Map(weights.map(([word, weight]) => [word, weight / length]))
  }
}
