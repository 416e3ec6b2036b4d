import { combined, type Fields, type FieldValue, linesOf, members, unquote } from './fields.js'
import type { Head } from './head.js'

/** The groups in a `Cache-Groups` or `Cache-Group-Invalidation` header (RFC 9875). */
export function groupsIn(value: FieldValue | undefined): string[] {
  if (value === undefined) return []
  return members(value)
    .map((member) => unquote(/^"(?:[^"\\]|\\.)*"/.exec(member)?.[0] ?? member))
    .filter(Boolean)
}

/** Returns the tags in a response's `Cache-Tag`, `Surrogate-Key` and `Cache-Groups` headers. */
export function tagsIn(fields: Fields): string[] {
  if ((fields['cache-tag'] ?? fields['surrogate-key'] ?? fields['cache-groups']) === undefined)
    return []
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

/** Lists `tags` for a CDN. Separators, controls and non-ASCII text are percent-encoded. */
export function exposeTags(head: Head, tags: readonly string[]): void {
  if (tags.length === 0) return
  const safe = tags.map((tag) =>
    tag.replace(/[^\x21-\x2b\x2d-\x7e]+/g, (run) =>
      Buffer.from(run).toString('hex').toUpperCase().replace(/../g, '%$&'),
    ),
  )
  head.set('Cache-Tag', safe.join(','))
  head.set('Surrogate-Key', safe.join(' '))
}
