import { combined, type Fields, type FieldValue, linesOf, members, unquote } from './fields.js'
import type { Head } from './head.js'

/** The groups in a `Cache-Groups` or `Cache-Group-Invalidation` header (RFC 9875). */
export function groupsIn(value: FieldValue | undefined): string[] {
  if (value === undefined) return []
  return members(value)
    .map((member) => unquote(/^"(?:[^"\\]|\\.)*"/.exec(member)?.[0] ?? member))
    .filter(Boolean)
}

const NO_TAGS: readonly string[] = []

/** Returns the tags in a response's `Cache-Tag`, `Surrogate-Key` and `Cache-Groups` headers. */
export function tagsIn(fields: Fields): readonly string[] {
  if ((fields['cache-tag'] ?? fields['surrogate-key'] ?? fields['cache-groups']) === undefined)
    return NO_TAGS
  return [
    ...(combined(fields['cache-tag'])?.split(',') ?? []).map((tag) => tag.trim()),
    ...linesOf(fields['surrogate-key'] ?? []).flatMap((line) => line.split(/[ \t]/)),
    ...groupsIn(fields['cache-groups']),
  ].filter(Boolean)
}

export function stripTags(head: Head): void {
  for (const name of ['cache-tag', 'surrogate-key'])
    if (head.get(name) !== undefined) head.remove(name)
}

// Room for the status line and for headers that are added later, such as `Date`, `Age` and `ETag`.
export const LATER_BYTES = 512

/** How many more bytes a head may take. */
export const roomIn = (head: Head, maxBytes: number) =>
  maxBytes - sizeOf(head.fields()) - LATER_BYTES

export function listTags(head: Head, tags: readonly string[]): void {
  head.set('Cache-Tag', tags.join(','))
  head.set('Surrogate-Key', tags.join(' '))
}

/**
 * Lists `tags` for a CDN, with separators, controls and non-ASCII text percent-encoded. If the head
 * would grow past `maxBytes`, it lists none and returns false.
 */
export function exposeTags(head: Head, tags: readonly string[], maxBytes: number): boolean {
  if (tags.length === 0) return true
  const safe = tags.map((tag) =>
    tag.replace(/[^\x21-\x2b\x2d-\x7e]+/g, (run) =>
      Buffer.from(run).toString('hex').toUpperCase().replace(/../g, '%$&'),
    ),
  )
  listTags(head, safe)
  if (roomIn(head, maxBytes) >= 0) return true
  stripTags(head)
  return false
}

function sizeOf(fields: Fields): number {
  let bytes = 0
  for (const [name, value] of Object.entries(fields))
    for (const line of linesOf(value ?? [])) bytes += `${name}: ${line}\r\n`.length
  return bytes
}

/** Tells shared caches not to store a response, in every header that one of them may obey. */
export function keepFromCdn(head: Head): void {
  const targeted = Object.keys(head.fields()).filter((name) => name.endsWith('-cache-control'))
  for (const name of [...targeted, 'CDN-Cache-Control', 'Surrogate-Control'])
    head.set(name, 'no-store')
  const control = head.get('cache-control')
  if (control === undefined) return
  const kept = members(control).filter((one) => !/^(?:public|private|s-maxage)\b/i.test(one))
  head.set('Cache-Control', ['private', ...kept].join(', '))
}
