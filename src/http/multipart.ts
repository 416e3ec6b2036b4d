// A client picks a random boundary for each multipart body, so equal forms have different bytes.
// Parsers disagree about malformed bodies, so only the forms that all of them read alike count here.

const MULTIPART =
  /^(multipart\/[\w-]+(?:; ?charset=[\w-]+)?); ?boundary=(?:([\w.+-]{1,70})|"([\w.+=-]{1,70})")$/i

// Some parsers look for these words anywhere in the header to choose a format.
const OTHER_FORMAT = /json|urlencoded|octet-stream/i

export interface MultipartType {
  /** The `Content-Type` without its boundary. */
  readonly type: string
  readonly boundary: string
}

export function multipartType(contentType: string): MultipartType | undefined {
  const [, type, bare, quoted] = MULTIPART.exec(contentType) ?? []
  const boundary = bare ?? quoted
  return type && boundary && !OTHER_FORMAT.test(boundary) ? { type, boundary } : undefined
}

/**
 * Returns each part with its headers (RFC 2046 5.1.1). Returns undefined if the body has a preamble,
 * an epilogue or padding, or if a part contains something that a parser could take for a delimiter.
 */
export function partsOf(body: Buffer, boundary: string): string[] | undefined {
  // Latin-1 maps each byte to one character, so no two bodies give the same text.
  const [preamble, ...parts] = body.toString('latin1').split(`--${boundary}`)
  const end = parts.pop()
  if (preamble !== '' || (end !== '--' && end !== '--\r\n')) return undefined
  const isFramed = (part: string) =>
    part.length >= 4 && part.startsWith('\r\n') && part.endsWith('\r\n')
  // The end is kept, because a parser may insist on its line break.
  return parts.every(isFramed) ? [...parts, end] : undefined
}
