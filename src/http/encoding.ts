import { parseDirectives } from './directives.js'
import { combined, type Fields, type FieldValue, members } from './fields.js'
import { type Head, setLength } from './head.js'

export type Coding = 'br' | 'zstd' | 'gzip'

/** A compressed copy of a stored body. */
export interface Encoded {
  readonly coding: Coding
  readonly body: Buffer
}

// A smaller body fits in one packet with its headers, so compressing it gains nothing.
export const MIN_ENCODED_BYTES = 1024

const COMPRESSIBLE =
  /^(?:text\/|image\/(?:bmp|x-icon)|font\/[ot]tf|application\/(?:wasm|x-ndjson|(?:x-)?yaml|javascript|json|xml)|[^;]*\+(?:json|xml|yaml))/i

// These headers describe the exact body bytes, so compressing the body would make them wrong.
const BINDING = [
  'content-encoding',
  'content-range',
  'content-digest',
  'repr-digest',
  'digest',
  'content-md5',
  'signature',
]

export function forbidsTransform(control: FieldValue | undefined): boolean {
  return control !== undefined && parseDirectives(control).has('no-transform')
}

/** Whether the cache may compress a response. `length` is undefined if it is not yet known. */
export function isEncodable(fields: Fields, length: number | undefined): boolean {
  return (
    (length ?? Infinity) >= MIN_ENCODED_BYTES &&
    COMPRESSIBLE.test(combined(fields['content-type'])?.trimStart() ?? '') &&
    BINDING.every((name) => fields[name] === undefined) &&
    !forbidsTransform(fields['cache-control']) &&
    !forbidsTransform(fields['cdn-cache-control'])
  )
}

/** Picks the client's preferred coding. The order of `offered` breaks ties (RFC 9110 12.5.3). */
export function negotiate(accept: string, offered: readonly Coding[]): Coding | undefined {
  const weights = new Map<string, number>()
  for (const member of members(accept.toLowerCase())) {
    const [name = '', weight = 'q=1'] = member.split(';').map((part) => part.trim())
    const valid = /^q=(?:0(?:\.\d{0,3})?|1(?:\.0{0,3})?)$/.test(weight)
    weights.set(name === 'x-gzip' ? 'gzip' : name, valid ? Number(weight.slice(2)) : 0)
  }
  const weightOf = (name: string) => weights.get(name) ?? weights.get('*') ?? 0
  const [best] = offered.toSorted((a, b) => weightOf(b) - weightOf(a))
  return best && weightOf(best) > 0 && weightOf(best) >= weightOf('identity') ? best : undefined
}

// Marks the ETag of a compressed copy, or of one for a CDN. It is unusual, so that a suffix added by an
// upstream server is never mistaken for ours and removed.
const MARK = '~hl.'
const SUFFIXES = /~hl\.(?:br|zstd|gzip|k[\da-f]{8})(?=[",~\s]|$)/g

const withSuffix = (etag: string, suffix: string) =>
  etag.endsWith('"') ? `${etag.slice(0, -1)}${MARK}${suffix}"` : etag + MARK + suffix

export const encodedEtag = (etag: string, coding: Coding) => withSuffix(etag, coding)

/** `mark` has eight hexadecimal digits. */
export const keyedEtag = (etag: string, mark: string) => withSuffix(etag, `k${mark}`)

export function hasEtagSuffix(value: string | string[] | undefined): value is string {
  return typeof value === 'string' && value.includes(MARK)
}

/** Takes our suffix off each ETag in a list. */
export function withoutEtagSuffix(etags: string): string {
  return etags.replace(SUFFIXES, '')
}

export function applyEncoding(head: Head, { coding, body }: Encoded): Buffer {
  const etag = combined(head.get('etag'))
  if (etag !== undefined) head.set('ETag', encodedEtag(etag, coding))
  head.set('Content-Encoding', coding)
  setLength(head, body.length)
  // Ranges are served only from the uncompressed body.
  if (head.get('accept-ranges') !== undefined) head.remove('accept-ranges')
  return body
}
