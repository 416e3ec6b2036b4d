import { combined, type FieldValue, members, unquote } from './fields.js'

/** Directives by lower-case name. One with no argument maps to ''. */
export type Directives = ReadonlyMap<string, string>

const NONE: Directives = new Map()

export function parseDirectives(value: FieldValue | undefined): Directives {
  if (value === undefined) return NONE
  const directives = new Map<string, string>()
  for (const member of members(value)) {
    const equals = member.indexOf('=')
    const name = (equals < 0 ? member : member.slice(0, equals)).trim().toLowerCase()
    // Of two, the first counts (RFC 9111 4.2.1).
    if (!directives.has(name))
      directives.set(name, equals < 0 ? '' : unquote(member.slice(equals + 1)))
  }
  // A stray quote or a semicolon for a comma must not hide these two.
  for (const word of combined(value)
    ?.toLowerCase()
    .split(/[\s,;]/) ?? []) {
    if (word === 'private' || word === 'no-store') directives.set(word, '')
  }
  return directives
}

/**
 * `CDN-Cache-Control`, or undefined where it is absent, empty or malformed, in which case
 * RFC 9213 2.2 has a cache go by `Cache-Control`.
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

/** Delta-seconds as milliseconds. Undefined if absent; 0 if malformed, which errs towards stale. */
export function deltaMs(text: string | undefined): number | undefined {
  if (text === undefined) return undefined
  return /^\d+$/.test(text) ? Math.min(Number(text), MAX_SECONDS) * 1000 : 0
}
