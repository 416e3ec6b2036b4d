import { EVERYTHING, type Invalidation, NOTHING } from '../entry/invalidation.js'

// These limits keep each atomic operation in the store short.
const TAGS_IN_A_LINE = 256
const LONGEST_PATTERN = 1024

const emptyKind = (soft: boolean) => ({
  soft,
  tags: new Set<string>(),
  patterns: new Set<string>(),
})

/**
 * Merges invalidations into sets. None is ever dropped: beyond `limit`, the batch collapses into
 * one invalidation of everything.
 */
export class InvalidationBatch {
  #all = false
  #kinds = [emptyKind(false), emptyKind(true)] as const

  constructor(private readonly limit: number) {}

  /** The number of tags and patterns. An invalidation of everything counts as one. */
  get size(): number {
    const named = this.#kinds.reduce(
      (sum, { tags, patterns }) => sum + tags.size + patterns.size,
      0,
    )
    return named + Number(this.#all)
  }

  add({ tags, patterns, soft, all }: Invalidation): this {
    if (this.#all) return this
    const kind = this.#kinds[soft ? 1 : 0]
    for (const tag of tags) kind.tags.add(tag)
    for (const pattern of patterns) kind.patterns.add(pattern)
    if (all || this.size > this.limit || patterns.some(({ length }) => length > LONGEST_PATTERN)) {
      this.take()
      this.#all = true
    }
    return this
  }

  /** True if the batch might invalidate an entry with these tags. */
  touches(tags: readonly string[]): boolean {
    return (
      this.#all ||
      this.#kinds.some((kind) => kind.patterns.size > 0 || tags.some((tag) => kind.tags.has(tag)))
    )
  }

  /** Empties the batch, and returns it as invalidations that each fit in one log record. */
  take(): Invalidation[] {
    const pieces = this.#all ? [EVERYTHING] : []
    for (const { soft, tags, patterns } of this.#kinds) {
      for (const list = [...tags]; list.length > 0;) {
        pieces.push({ ...NOTHING, soft, tags: list.splice(0, TAGS_IN_A_LINE) })
      }
      for (const pattern of patterns) pieces.push({ ...NOTHING, soft, patterns: [pattern] })
    }
    this.#all = false
    this.#kinds = [emptyKind(false), emptyKind(true)]
    return pieces
  }
}
