import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { combined } from '../../src/http/fields.js'
import type { Check } from '../../src/options/check.js'

const SHORTEST_TOKEN = 16

/** Validates the admin token. The error never includes the value. */
export const token: Check<string> = (value, name) => {
  const given = typeof value === 'string' ? value.trim() : ''
  if (given.length >= SHORTEST_TOKEN && /^[!-~]+$/.test(given)) return given
  throw new TypeError(
    `herdless: ${name} needs at least ${SHORTEST_TOKEN} ASCII characters with no spaces. Make one with: openssl rand -hex 24`,
  )
}

// Tokens are compared as fixed-length digests, so that timing does not reveal their length.
const digest = (text: string) => createHash('sha256').update(text).digest()

export function bears({ headers }: IncomingMessage, expected: string): boolean {
  const given = /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1] ?? ''
  return timingSafeEqual(digest(given), digest(expected))
}

/**
 * CSRF check. A form cannot send the `X-Herdless` header, but a script on another site can if the
 * app's CORS settings allow it. So `Sec-Fetch-Site` and `Origin` are checked as well.
 */
export function isCrossSite({ headers }: IncomingMessage): boolean {
  if (headers['x-herdless'] === undefined) return true
  const site = headers['sec-fetch-site']
  if (site !== undefined) return site !== 'same-origin'
  const { origin } = headers
  if (origin === undefined) return false
  const hosts = [headers.host, combined(headers[':authority'])]
  return !URL.canParse(origin) || !hosts.includes(new URL(origin).host)
}
