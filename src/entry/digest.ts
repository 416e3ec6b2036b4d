import { hash } from 'node:crypto'

/**
 * A SHA-256 digest as 43 URL-safe characters. The text is hashed as UTF-16 because UTF-8 would turn
 * all lone surrogates into the same bytes.
 */
export function digest(text: string): string {
  return hash('sha256', Buffer.from(text, 'utf16le'), 'base64url')
}

/** Replaces long text with its digest, so that tags and similar bookkeeping have a bounded size. */
export function shorten(text: string): string {
  return text.length > 128 ? `#${digest(text)}` : text
}

/** FNV-1a, for tables where a collision only loses a little evidence. `seed` continues an earlier hash. */
export function quickHash(text: string, seed = 0x811c9dc5): number {
  let hash = seed
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193)
  return hash ^ (hash >>> 15)
}
