import { createHash } from 'node:crypto'

/** 43 URL-safe characters. UTF-16 keeps lone surrogates apart, which UTF-8 would merge. */
export function digest(text: string): string {
  return createHash('sha256').update(text, 'utf16le').digest('base64url')
}

/** `text`, or its digest if it is long, so that bookkeeping has a bounded size. */
export function shorten(text: string): string {
  return text.length > 128 ? `#${digest(text)}` : text
}
