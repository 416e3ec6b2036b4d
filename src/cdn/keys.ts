// The keys by which a CDN finds its copies. Each is a digest, so it shows no name and suits any CDN.
// A response with too many tags lists some of their stems instead, such as `product:`, and a purge of a
// tag covers its stems too.
import { hash } from 'node:crypto'
import type { Invalidation } from '../entry/invalidation.js'

/** Some CDNs ignore a key's case, so it has only small letters and digits. */
export const KEY_LENGTH = 12
export const MAX_KEYS = 50
const DEEPEST = 3

const keyOf = (text: string) => hash('sha256', text, 'hex').slice(0, KEY_LENGTH)

/** Every response has this key. */
export const EVERY_RESPONSE = keyOf('*')

/** No tag begins with a space. */
const STEM = ' '

/** The stems of a tag, from the empty one to the longest. A response has too few paths to need theirs. */
function stemsOf(tag: string): string[] {
  const stems = [STEM]
  if (tag.startsWith('p')) return stems
  for (let at = 0; at < tag.length && stems.length <= DEEPEST; at++)
    if (tag[at] === ':' || tag[at] === '/') stems.push(STEM + tag.slice(0, at + 1))
  return stems
}

/** At most `limit` keys for a response with these tags. It takes at least two. */
export function keysFor(tags: readonly string[], limit: number): string[] {
  /** Each name that is listed, with the stems that could stand for it. */
  const names = new Map(tags.map((tag) => [tag, tags.length < limit ? [] : stemsOf(tag)]))
  for (let depth = DEEPEST; depth >= 0 && names.size >= limit; depth--) {
    const groups = new Map<string, string[]>()
    for (const [name, stems] of names) {
      const stem = stems[depth]
      if (stem !== undefined && !groups.get(stem)?.push(name)) groups.set(stem, [name])
    }
    for (const [stem, members] of [...groups].sort(([, a], [, b]) => b.length - a.length)) {
      if (names.size < limit || members.length < 2) break
      const stems = names.get(members[0] as string) as string[]
      for (const name of members) names.delete(name)
      names.set(stem, stems)
    }
  }
  return [EVERY_RESPONSE, ...Array.from(names.keys(), keyOf).sort()]
}

const CREDENTIAL_TAG = /^tcredential:[\w-]{43}$/

/**
 * Under `audience: 'auto'`, every write invalidates a tag for its caller's credentials. Only that
 * caller's own responses have it, so it is not worth a call, and no response with it goes to a CDN.
 */
export const isNeverPurged = (tag: string) => CREDENTIAL_TAG.test(tag)

/** The keys that cover an invalidation. Past `limit`, or for a pattern, that is every response. */
export function keysToPurge({ tags, patterns, all }: Invalidation, limit: number): string[] {
  if (all || patterns.length > 0 || tags.length > limit) return [EVERY_RESPONSE]
  const names = tags.flatMap((tag) => (isNeverPurged(tag) ? [] : [tag, ...stemsOf(tag)]))
  return Array.from(new Set(names), keyOf)
}
