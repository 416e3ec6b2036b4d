import { combined, type FieldValue, members, unquote } from './fields.js'
import { remembered } from './remembered.js'

/** Directives by lower-case name. One with no argument maps to ''. */
export type Directives = ReadonlyMap<string, string>

const NONE: Directives = new Map()

export function parseDirectives(value: FieldValue | undefined): Directives {
  return value === undefined ? NONE : directivesIn(combined(value) as string)
}

const directivesIn = remembered((value): Directives => {
  const directives = new Map<string, string>()
  for (const member of members(value)) {
    const equals = member.indexOf('=')
    const name = (equals < 0 ? member : member.slice(0, equals)).trim().toLowerCase()
    // If a directive is repeated, the first occurrence wins (RFC 9111 4.2.1).
    if (!directives.has(name))
      directives.set(name, equals < 0 ? '' : unquote(member.slice(equals + 1)))
  }
  // Honour `private` and `no-store` even in a malformed header, such as one with a stray quote or
  // with semicolons instead of commas.
  for (const word of value.toLowerCase().split(/[\s,;]/)) {
    if (word === 'private' || word === 'no-store') directives.set(word, '')
  }
  return directives
})

/**
 * Parses `CDN-Cache-Control`. Returns undefined if it is absent, empty or malformed, in which case
 * the cache falls back to `Cache-Control` (RFC 9213 2.2).
 */
export function parseTargeted(value: FieldValue | undefined): Directives | undefined {
  if (value === undefined) return undefined
  const list = members(value)
  const directives = parseDirectives(value)
  if (directives.has('private') || directives.has('no-store')) return directives
  const wellFormed = list.every(
    (member) =>
      /^[a-z*][a-z\d_.*-]*(?:$|=\S|;)/.test(member) &&
      !/^(?:max-age|s-maxage)(?!=\d+(?:$|;))/.test(member),
  )
  if (list.length === 0 || !wellFormed) return undefined
  return parseDirectives(list.map((member) => member.split(';')[0] ?? '').reverse())
}

// RFC 9111 1.2.2
const MAX_SECONDS = 2 ** 31

/**
 * Converts delta-seconds to milliseconds. Returns undefined if absent, and 0 if malformed, so that
 * a bad lifetime makes the response stale.
 */
export function deltaMs(text: string | undefined): number | undefined {
  if (text === undefined) return undefined
  return /^\d+$/.test(text) ? Math.min(Number(text), MAX_SECONDS) * 1000 : 0
}
