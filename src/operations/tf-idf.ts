export type Measure = 'cosine' | 'euclidean' | 'manhattan'

/** How often each word occurs. */
export type Terms = Map<string, number>

// Chinese and Japanese have no spaces, so each of their characters is a term.
const WORD =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}]|(?:(?![\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}])[\p{L}\p{M}\p{N}]){1,40}/gu

export function termsIn(text: string): Terms {
  const terms: Terms = new Map()
  for (const [word] of text.normalize('NFKC').toLowerCase().matchAll(WORD))
    terms.set(word, (terms.get(word) ?? 0) + 1)
  return terms
}

/** Documents' words, and how like a query each is: 1 for the same, 0 for no word in common. */
export class Corpus {
  /** Distinct words, summed over the documents. */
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
    // Between unit vectors, 1 - distance / greatest distance comes to these.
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
