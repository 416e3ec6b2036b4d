import { prefixOf } from '../entry/glob.js'
import type { TagSet } from '../entry/invalidation.js'

/** When an invalidation was recorded, as a position in the log and as a time. */
export interface Mark {
  readonly position: number
  readonly heardAt: number
}

const SLOTS_IN_A_BUCKET = 16
const [TEXT_BUCKETS, STEM_BUCKETS] = [8192, 256]
const LONGEST_PREFIX = 128

// Each kind of text starts its hash from another value, so that a tag is not taken for a prefix.
const SEEDS = { tag: 0x811c9dc5, tags: 0x2545f491, names: 0x5bd1e995 }

/** FNV-1a of the first `length` characters. */
function hashOf(text: string, length: number, seed: number): number {
  let hash = seed | 0
  for (let at = 0; at < length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193)
  return hash
}

const [SLASH, ZERO, NINE, COLON] = [0x2f, 0x30, 0x39, 0x3a]

/**
 * Hashes what the tags of one burst have in common, such as `pg:events:` or `/users/`. A stem ends
 * at the last colon or slash before the first digit, and says whether there is a digit.
 */
function stemHashOf(text: string, length: number, seed: number): number {
  let end = Math.min(1, length)
  for (let at = 0; at < length; at++) {
    const code = text.charCodeAt(at)
    if (code >= ZERO && code <= NINE) return ~hashOf(text, end, seed)
    if (code === SLASH || code === COLON) end = at + 1
  }
  return hashOf(text, end, seed)
}

/**
 * The latest mark for each hash, in a table of fixed size. A full bucket moves its oldest mark to
 * its first slot, which answers for every hash that the bucket does not hold.
 */
class MarkTable {
  readonly #hashes: Int32Array
  readonly #marks: Record<keyof Mark, Float64Array>

  constructor(private readonly buckets: number) {
    const slots = buckets * SLOTS_IN_A_BUCKET
    this.#hashes = new Int32Array(slots)
    this.#marks = {
      position: new Float64Array(slots).fill(-Infinity),
      heardAt: new Float64Array(slots).fill(-Infinity),
    }
  }

  /** No mark may be earlier than the one that was set before it. */
  set(hash: number, mark: Mark): void {
    const { position, heardAt } = this.#marks
    const first = this.#bucketOf(hash)
    let slot = this.#nodeOf(hash, first)
    if (slot === first) {
      slot++
      for (let other = slot + 1; other < first + SLOTS_IN_A_BUCKET; other++)
        if ((position[other] as number) < (position[slot] as number)) slot = other
      position[first] = Math.max(position[first] as number, position[slot] as number)
      heardAt[first] = Math.max(heardAt[first] as number, heardAt[slot] as number)
      this.#hashes[slot] = hash
    }
    position[slot] = mark.position
    heardAt[slot] = mark.heardAt
  }

  get(hash: number, field: keyof Mark): number {
    return this.#marks[field][this.#nodeOf(hash, this.#bucketOf(hash))] as number
  }

  #bucketOf(hash: number): number {
    return ((Math.imul(hash, 0x9e3779b1) >>> 16) % this.buckets) * SLOTS_IN_A_BUCKET
  }

  #nodeOf(hash: number, first: number): number {
    for (let slot = first + 1; slot < first + SLOTS_IN_A_BUCKET; slot++)
      if (this.#hashes[slot] === hash) return slot
    return first
  }
}

/**
 * A summary, in under 3 MiB, of the records that the invalidation log has discarded. It may report
 * an invalidation that never happened, or a later one than did, but it never misses one.
 *
 * Each tag is noted under its whole text and under its stem. Both give an upper bound, so the lower
 * of the two holds. The first is exact until its table fills, and the second keeps a burst of any
 * size from affecting other kinds of tag.
 */
export class ForgottenInvalidations {
  readonly #texts = new MarkTable(TEXT_BUCKETS)
  readonly #stems = new MarkTable(STEM_BUCKETS)
  readonly #prefixLengths = { tags: new Set<number>(), names: new Set<number>() }

  addTag(tag: string, mark: Mark): void {
    this.#set(tag, tag.length, SEEDS.tag, mark)
  }

  /** From now on, the glob counts as matching everything that begins as it does. */
  addGlob(pattern: string, field: keyof TagSet, mark: Mark): void {
    const length = Math.min(prefixOf(pattern).length, LONGEST_PREFIX)
    this.#prefixLengths[field].add(length)
    this.#set(pattern, length, SEEDS[field], mark)
  }

  /** The position or the time of the latest invalidation that may have covered `tagSet`. */
  latest(tagSet: TagSet, of: keyof Mark): number {
    let latest = -Infinity
    for (const tag of tagSet.tags)
      latest = Math.max(latest, this.#get(tag, tag.length, SEEDS.tag, of))
    for (const field of ['tags', 'names'] as const) {
      for (const length of this.#prefixLengths[field]) {
        for (const text of tagSet[field])
          if (length <= text.length)
            latest = Math.max(latest, this.#get(text, length, SEEDS[field], of))
      }
    }
    return latest
  }

  /** The most look-ups that `latest` makes for one tag or name. */
  get lookUpsPerText(): number {
    return 1 + this.#prefixLengths.tags.size + this.#prefixLengths.names.size
  }

  #set(text: string, length: number, seed: number, mark: Mark): void {
    this.#texts.set(hashOf(text, length, seed), mark)
    this.#stems.set(stemHashOf(text, length, seed), mark)
  }

  #get(text: string, length: number, seed: number, of: keyof Mark): number {
    return Math.min(
      this.#texts.get(hashOf(text, length, seed), of),
      this.#stems.get(stemHashOf(text, length, seed), of),
    )
  }
}
