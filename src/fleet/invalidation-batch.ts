import { EVERYTHING, type Invalidation, piecesOf, tagPattern, TAGS } from '../entry/invalidation.js'

const LONGEST_PATTERN = 1024

// What the tags and paths of one kind have in common, such as `product:` or `/api/products/`. The
// second is shorter, for when the first does not merge enough of them.
const STEMS = [/^[tp][a-z_/:.-]*[a-z_][/:]/i, /^[tp]\/?[\w-]+[/:]/]

function byStem(tags: Iterable<string>, stem: RegExp): Map<string, string[]> {
  const groups = new Map<string, string[]>()
  for (const tag of tags) {
    const start = stem.exec(tag)?.[0]
    if (start) (groups.get(start) ?? groups.set(start, []).get(start))?.push(tag)
  }
  return groups
}

const emptyKind = (soft: boolean) => ({
  soft,
  tags: new Set<string>(),
  patterns: new Set<string>(),
})

/** Gives patterns that are short enough to store, and match at least what `pattern` does. */
function shortened(pattern: string): string[] {
  if (pattern.length <= LONGEST_PATTERN) return [pattern]
  const globs = pattern.startsWith(TAGS) ? pattern.split(TAGS).slice(1) : []
  if (globs.length > 1) return globs.flatMap((one) => shortened(tagPattern([one])))
  // Stop before anything that is normalized differently when it is cut in two.
  const start = /^[^%\u0080-\uffff]{0,1000}/.exec(pattern)?.[0] ?? ''
  return [`${start.replace(/\/{1,1000}$/, '')}*`]
}

/** Merges invalidations into sets. None is ever dropped, though `shrinkTo` may widen them. */
export class InvalidationBatch {
  #all = false
  #kinds = [emptyKind(false), emptyKind(true)] as const

  /** The number of tags and patterns. An invalidation of everything counts as one. */
  get size(): number {
    const named = this.#kinds.reduce(
      (sum, { tags, patterns }) => sum + tags.size + patterns.size,
      0,
    )
    return named + Number(this.#all)
  }

  add({ tags, patterns, soft, all }: Invalidation): this {
    if (all) this.#reset(true)
    if (this.#all) return this
    const kind = this.#kinds[soft ? 1 : 0]
    for (const tag of tags) kind.tags.add(tag)
    for (const pattern of patterns.flatMap(shortened)) kind.patterns.add(pattern)
    return this
  }

  /** Widens the most numerous kinds of tag to patterns, and if that is not enough, to everything. */
  shrinkTo(limit: number): void {
    if (this.size <= limit) return
    for (const stem of STEMS) {
      const groups = this.#kinds.flatMap((kind) =>
        Array.from(byStem(kind.tags, stem), ([start, tags]) => ({ kind, start, tags })),
      )
      for (const { kind, start, tags } of groups.sort((a, b) => b.tags.length - a.tags.length)) {
        if (tags.length === 1) break
        for (const tag of tags) kind.tags.delete(tag)
        const glob = `${start.slice(1)}*`
        kind.patterns.add(start.startsWith('t') ? tagPattern([glob]) : glob)
        // Leave room, or each further invalidation would do all this again.
        if (this.size <= limit / 2) return
      }
    }
    this.#reset(true)
  }

  /** True if the batch might invalidate an entry with these tags. */
  touches(tags: readonly string[]): boolean {
    return (
      this.#all ||
      this.#kinds.some((kind) => kind.patterns.size > 0 || tags.some((tag) => kind.tags.has(tag)))
    )
  }

  /** Returns the batch as invalidations that each fit in one log record. */
  pieces(): Invalidation[] {
    if (this.#all) return [EVERYTHING]
    return this.#kinds.flatMap(({ soft, tags, patterns }) =>
      piecesOf({ soft, tags: [...tags], patterns: [...patterns], all: false }),
    )
  }

  #reset(all: boolean): void {
    this.#all = all
    this.#kinds = [emptyKind(false), emptyKind(true)]
  }
}
