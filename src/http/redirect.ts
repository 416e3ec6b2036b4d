import { combined, type Fields } from './fields.js'

/** Where a response sends its client, by a 3xx status or by a `Refresh` header. */
export function redirectIn(status: number, fields: Fields): string | undefined {
  if (status >= 300 && status < 400) return combined(fields.location)
  return /url\s*=\s*['"]?([^'"]*)/i.exec(combined(fields.refresh) ?? '')?.[1]
}

/**
 * True if `location` may be the very URL that was requested. The scheme that the client used is not
 * known behind a proxy, so only `https` is believed.
 */
export function pointsBack(location: string, url: string, host = '', isHttps = false): boolean {
  const own = `${isHttps ? 'https' : 'http'}://${host || 'own.invalid'}${url}`
  if (!URL.canParse(location, own)) return false
  return new URL(location, own).href.replace(/#.*/, '') === new URL(own).href
}
