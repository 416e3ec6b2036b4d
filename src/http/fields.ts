export type FieldValue = string | number | readonly string[]
export type Fields = Readonly<Record<string, FieldValue | undefined>>

export const isList = (value: FieldValue): value is readonly string[] => Array.isArray(value)

/**
 * Returns a header's lines as Node would write them. Node accepts any object as a value and tries
 * its `valueOf` first, as `'' + line` does and `String(line)` does not.
 */
export function linesOf(value: FieldValue): string[] {
  return (isList(value) ? value : [value]).map((line) => '' + line)
}

/** Joins a header's lines into one value (RFC 9110 5.3). */
export function combined(value: FieldValue | undefined): string | undefined {
  if (value === undefined || typeof value === 'string') return value
  return linesOf(value).join(', ')
}

/** Splits a comma-separated header, ignoring commas inside quoted strings. */
export function members(value: FieldValue | undefined): string[] {
  const text = combined(value) ?? ''
  const found: string[] = []
  let start = 0
  let quoted = false
  for (let at = 0; at < text.length; at++) {
    const char = text[at]
    if (quoted && char === '\\') at++
    else if (char === '"') quoted = !quoted
    else if (char === ',' && !quoted) {
      found.push(text.slice(start, at).trim())
      start = at + 1
    }
  }
  found.push(text.slice(start).trim())
  return found.filter(Boolean)
}

export function unquote(text: string): string {
  const isQuoted = text.length > 1 && text.startsWith('"') && text.endsWith('"')
  return isQuoted ? text.slice(1, -1).replace(/\\(.)/g, '$1') : text
}

export function isToken(text: string): boolean {
  return /^[\w!#$%&'*+.^`|~-]+$/.test(text)
}

const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]

/** Returns the names of the hop-by-hop headers (RFC 9110 7.6.1, RFC 9111 3.1). */
export function hopByHop(fields: Fields): string[] {
  if (fields.connection === undefined) return HOP_BY_HOP
  return [...HOP_BY_HOP, ...members(fields.connection).map((name) => name.toLowerCase())]
}
