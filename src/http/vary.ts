import type { IncomingHttpHeaders } from 'node:http'
import { combined, type FieldValue, members } from './fields.js'
import type { Head } from './head.js'
import { multipartType } from './multipart.js'
import { remembered } from './remembered.js'

export const NO_NAMES: readonly string[] = []

const namesIn = remembered((value): readonly string[] =>
  [...new Set(members(value.toLowerCase()))].sort(),
)
const tidied = remembered((value) => members(value).join(', '))

/** The names in a `Vary` header: lower-case, sorted and distinct. */
export function varyNames(value: FieldValue | undefined): readonly string[] {
  return value === undefined ? NO_NAMES : namesIn(combined(value) as string)
}

export function joinNames(a: readonly string[], b: readonly string[]): readonly string[] {
  if (b.length === 0 || a === b) return a
  return a.length === 0 ? b : [...new Set([...a, ...b])].sort()
}

export function addVary(head: Head, names: readonly string[]): void {
  if (names.length === 0) return
  const earlier = combined(head.get('vary')) ?? ''
  const present = namesIn(earlier)
  if (present.includes('*')) return
  const start = tidied(earlier)
  let value = start
  for (const name of names)
    if (!present.includes(name.toLowerCase())) value = value === '' ? name : `${value}, ${name}`
  if (value.length > start.length) head.set('Vary', value)
}

/**
 * Builds a request's variant key. Two requests get the same key only if all the headers in `names`
 * match (RFC 9111 4.1).
 */
export function variantOf(
  names: readonly string[],
  request: IncomingHttpHeaders,
  /** Gives the value for a name that is no header's. */
  otherValue?: (name: string) => string | undefined,
): string {
  let variant = ''
  for (const name of names) {
    let value = otherValue?.(name)
    if (value === undefined && Object.hasOwn(request, name)) {
      value = combined(request[name])
      if (value !== undefined) value = plainValue(name, value)
    }
    variant += `|${name.length}:${name}${value === undefined ? '-' : `${value.length}:${value}`}`
  }
  return variant
}

// These headers are not lists, so the spacing after a comma is significant.
const SINGLE = ['authorization', 'cookie', 'x-api-key', 'user-agent', 'referer']

function plainValue(name: string, value: string): string {
  if (name === 'accept-encoding') return plainEncodings(value)
  // Every body parser reads this header. Where the boundary matters, the body's digest has it.
  if (name === 'content-type') value = multipartType(value)?.type.concat('; boundary=') ?? value
  // Keep the order, because apps pick the first of equally weighted languages.
  if (name === 'accept-language') return members(value.toLowerCase()).join(',')
  // Two lines of a field may be joined with or without a space (RFC 9110 5.3).
  return SINGLE.includes(name) || value.includes('"') ? value : value.replaceAll(', ', ',')
}

/** Normalises the case, order and spacing of `Accept-Encoding`, none of which has meaning. */
function plainEncodings(value: string): string {
  const codings = members(value.toLowerCase()).map((member) => {
    const plain = member.replace(/\s/g, '')
    const [, coding, weight] = /^([^;]*);q=(\d(?:\.\d{0,3})?)$/.exec(plain) ?? []
    if (coding === undefined) return plain
    return Number(weight) === 1 ? coding : `${coding};q=${Number(weight)}`
  })
  return [...new Set(codings)].sort().join(',')
}
