export interface Cookie {
  readonly name: string
  /** Undefined for a part with no `=`. Its name may then be a bare secret. */
  readonly value: string | undefined
}

// One request asks several times in a row.
let last: { header: string; cookies: readonly Cookie[] } = { header: '', cookies: [] }

/** The cookies in a `Cookie` header, in order and not decoded (RFC 6265 4.2.1). */
export function cookiesIn(header = ''): readonly Cookie[] {
  if (header !== last.header) {
    const pairs = header.split(';').filter((pair) => pair.trim() !== '')
    last = { header, cookies: pairs.map(cookieIn) }
  }
  return last.cookies
}

/** The cookie in one pair of a `Cookie` header, or in a `Set-Cookie` line. */
export function cookieIn(text: string): Cookie {
  const [pair = ''] = text.split(';', 1)
  const equals = pair.indexOf('=')
  if (equals < 0) return { name: pair.trim(), value: undefined }
  return { name: pair.slice(0, equals).trim(), value: pair.slice(equals + 1).trim() }
}
