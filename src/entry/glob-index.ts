import { glob, prefixOf } from './glob.js'

interface Filed<Item> {
  readonly item: Item
  readonly pattern: string
  /** Compiled on first use, because most globs of a large purge are never tested. */
  test: ((text: string) => boolean) | undefined
}

/**
 * Files globs under the text before their first `*`. A text is then tested only against the globs
 * that begin as it does, however many others there are.
 */
export class GlobIndex<Item> {
  /** How many look-ups and tests the index has made, for callers that limit their work. */
  steps = 0
  readonly #byLength = new Map<number, Map<string, Filed<Item>[]>>()

  add(pattern: string, item: Item): void {
    const prefix = prefixOf(pattern)
    const byPrefix = this.#byLength.get(prefix.length) ?? new Map<string, Filed<Item>[]>()
    const filed = byPrefix.get(prefix) ?? []
    filed.push({ item, pattern, test: undefined })
    this.#byLength.set(prefix.length, byPrefix.set(prefix, filed))
  }

  /** Removes a glob. Globs must be removed in the order in which they were added. */
  removeOldest(pattern: string): void {
    const prefix = prefixOf(pattern)
    const byPrefix = this.#byLength.get(prefix.length)
    const filed = byPrefix?.get(prefix)
    filed?.shift()
    if (filed?.length === 0) byPrefix?.delete(prefix)
    if (byPrefix?.size === 0) this.#byLength.delete(prefix.length)
  }

  clear(): void {
    this.#byLength.clear()
  }

  /**
   * Returns the items whose globs match any of `texts`. The globs of each prefix are tested from
   * the newest to the oldest, until one's item `isTooOld`.
   */
  matching(texts: readonly string[], isTooOld?: (item: Item) => boolean): Item[] {
    const items: Item[] = []
    for (const [length, byPrefix] of this.#byLength) {
      this.steps += texts.length
      for (const text of texts) {
        const filed = length <= text.length ? byPrefix.get(text.slice(0, length)) : undefined
        if (!filed) continue
        for (let at = filed.length - 1; at >= 0; at--) {
          const one = filed[at] as Filed<Item>
          if (isTooOld?.(one.item)) break
          this.steps++
          if ((one.test ??= glob(one.pattern))(text)) items.push(one.item)
        }
      }
    }
    return items
  }
}
