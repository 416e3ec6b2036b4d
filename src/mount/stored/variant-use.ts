import { BoundedMap } from '../../eviction/bounded-map.js'

const MAX_BYTES = 8 * 2 ** 20
const OVERHEAD = 120

/**
 * Remembers when the variants that this process stored were last used. An index lists only digests,
 * so this is also the only record of the keys by which they can be removed.
 */
export class VariantUse {
  readonly #byIndex = new BoundedMap<Map<string, { usedAt: number }>>(Infinity, MAX_BYTES)
  #clock = 0

  touch(indexKey: string, variantKey: string): void {
    const use = this.#byIndex.get(indexKey)?.get(variantKey)
    if (use) use.usedAt = ++this.#clock
  }

  /** Records a variant. Past `limit`, it forgets the least recently used one and returns its key. */
  add(indexKey: string, variantKey: string, limit: number): string | undefined {
    const variants = this.#byIndex.get(indexKey) ?? new Map<string, { usedAt: number }>()
    variants.set(variantKey, { usedAt: ++this.#clock })
    let evicted: string | undefined
    if (variants.size > limit) {
      ;[evicted] = [...variants].reduce((a, b) => (b[1].usedAt < a[1].usedAt ? b : a))
      variants.delete(evicted)
    }
    let bytes = 2 * (OVERHEAD + indexKey.length)
    for (const key of variants.keys()) bytes += OVERHEAD + 2 * key.length
    this.#byIndex.set(indexKey, variants, bytes)
    return evicted
  }
}
