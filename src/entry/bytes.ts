/** A view of the same memory, not a copy. */
export const asBuffer = (bytes: Uint8Array): Buffer =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)

/**
 * Copies chunks into a buffer outside Node's shared pool. A small pooled buffer would keep the
 * pool's whole slab alive.
 */
export function ownedCopy(chunks: readonly Uint8Array[]): Buffer {
  const copy = Buffer.allocUnsafeSlow(chunks.reduce((sum, chunk) => sum + chunk.length, 0))
  let at = 0
  for (const chunk of chunks) {
    copy.set(chunk, at)
    at += chunk.length
  }
  return copy
}
