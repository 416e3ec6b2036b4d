import type { IncomingHttpHeaders } from 'node:http'
import { combined, type FieldValue, members } from './fields.js'
import type { Head } from './head.js'

export const NO_NAMES: readonly string[] = []

/** The names in a `Vary` header: lower-case, sorted and distinct. */
export function varyNames(value: FieldValue | undefined): readonly string[] {
  if (value === undefined) return NO_NAMES
  return [...new Set(members(value).map((name) => name.toLowerCase()))].sort()
}

export function joinNames(a: readonly string[], b: readonly string[]): readonly string[] {
  if (b.length === 0 || a === b) return a
  return a.length === 0 ? b : [...new Set([...a, ...b])].sort()
}

export function addVary(head: Head, names: readonly string[]): void {
  if (names.length === 0) return
  const present = varyNames(head.get('vary'))
  const missing = names.filter((name) => !present.includes(name))
  if (missing.length === 0 || present.includes('*')) return
  head.set('Vary', [...members(head.get('vary')), ...missing].join(', '))
}

/** The same text for two requests only if they agree on all of `names` (RFC 9111 4.1). */
export function variantOf(names: readonly string[], request: IncomingHttpHeaders): string {
  let variant = ''
  for (const name of names) {
    let value = Object.hasOwn(request, name) ? combined(request[name]) : undefined
    if (value !== undefined && name === 'accept-encoding') value = plainEncodings(value)
    variant += `|${name.length}:${name}${value === undefined ? '-' : `${value.length}:${value}`}`
  }
  return variant
}

/** `Accept-Encoding` without the case, order and spacing that carry no meaning. */
function plainEncodings(value: string): string {
  const codings = members(value.toLowerCase()).map((member) => {
    const plain = member.replace(/\s/g, '')
    const [, coding, weight] = /^([^;]*);q=(\d(?:\.\d{0,3})?)$/.exec(plain) ?? []
    if (coding === undefined) return plain
    return Number(weight) === 1 ? coding : `${coding};q=${Number(weight)}`
  })
  return [...new Set(codings)].sort().join(',')
}
