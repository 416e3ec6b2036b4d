import zlib from 'node:zlib'
import { type FieldValue, members } from './fields.js'

type Decoder = (bytes: Buffer, options: { maxOutputLength: number }) => Buffer

const DECODERS = new Map<string, Decoder | undefined>([
  ['identity', (bytes) => bytes],
  ['gzip', zlib.unzipSync],
  ['x-gzip', zlib.unzipSync],
  ['deflate', zlib.unzipSync],
  ['br', zlib.brotliDecompressSync],
  ['zstd', (zlib as { zstdDecompressSync?: Decoder }).zstdDecompressSync],
])

/**
 * Undoes a body's `Content-Encoding`. Returns undefined if the coding is unknown, the bytes are
 * damaged, or the result would be longer than `limit`.
 */
export function decodeBody(
  body: Buffer,
  codings: FieldValue | undefined,
  limit: number,
): Buffer | undefined {
  if (codings === undefined || body.length === 0) return body
  try {
    // The last coding in the list was applied last (RFC 9110 8.4).
    return members(codings).reduceRight<Buffer | undefined>(
      (bytes, coding) =>
        bytes && DECODERS.get(coding.toLowerCase())?.(bytes, { maxOutputLength: limit }),
      body,
    )
  } catch {
    return undefined
  }
}
