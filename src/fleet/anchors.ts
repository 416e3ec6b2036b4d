// A coordinator files each pattern under its anchor, which is the literal text that it begins with.
// An entry then only has to be compared with the patterns whose anchors begin one of its names.
import { plainPath, TAGS, type TagSet } from '../entry/invalidation.js'

/** Patterns are kept in this many buckets, so that they take bounded space. */
export const BUCKETS = 1024
/** A full bucket drops its oldest patterns, and entries that are older than those become invalid. */
export const BUCKET_BYTES = 16_384

// Printable ASCII up to the first `*`. Only ASCII changes case the same way in every context.
const literalStart = (text: string) => (/^[ -)+-~]{0,48}/.exec(text)?.[0] ?? '').toLowerCase()

/** Every name that the pattern matches, as a key or as a path, begins with this. */
export function anchorOf(pattern: string): string {
  if (pattern.startsWith(TAGS)) return ''
  const [key, path] = [literalStart(pattern), literalStart(plainPath(pattern))]
  let length = 0
  while (length < key.length && key[length] === path[length]) length++
  return key.slice(0, length)
}

/** The anchor of any pattern that matches the entry is a prefix of one of these, or is empty. */
export const stemsOf = ({ names }: TagSet) => [
  ...new Set(names.map((name) => literalStart(name.slice(1)))),
]

/** The hash of each prefix of `text`, the whole text's last. Redis's scripts compute the same. */
export function prefixHashes(text: string): number[] {
  const hashes = [0]
  for (let at = 0, hash = 0; at < text.length; at++)
    hashes.push((hash = (hash * 31 + text.charCodeAt(at)) % 2_147_483_647))
  return hashes
}
