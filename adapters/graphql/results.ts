import { brotliDecompressSync, unzipSync } from 'node:zlib'
import { isRecord } from '../../src/options/check.js'

// Beyond this, a body that later middleware has compressed is not unpacked, and so not stored.
const MAX_UNPACKED = 16 * 2 ** 20

/** The results in a response, which is a list for a batch. Undefined if it is something else. */
export function resultsIn(body: Buffer, coding?: unknown): Record<string, unknown>[] | undefined {
  try {
    const unpack = coding === 'br' ? brotliDecompressSync : coding ? unzipSync : undefined
    const text = String(unpack?.(body, { maxOutputLength: MAX_UNPACKED }) ?? body)
    const results = [JSON.parse(text) as unknown].flat()
    return results.every(isRecord) ? results : undefined
  } catch {
    return undefined
  }
}

/** GraphQL sends its errors with status 200, so only the body tells. */
export function isErrorFree(response: unknown, body: Buffer): boolean {
  const coding = (response as { getHeader(name: string): unknown }).getHeader('content-encoding')
  return (
    resultsIn(body, coding)?.every(({ data, errors }) => data != null && errors == null) ?? false
  )
}
