import type { IncomingHttpHeaders } from 'node:http'
import type { Reason } from '../entry/reasons.js'

/** The kinds of credentials, as bits: a request shows a set, and an entry admits a set. */
export const AUTHORIZATION = 1
export const COOKIE = 2
export const OTHER_HEADER = 4
export const SIGNED_IN = 8
export const ANY_CREDENTIALS = 15

export function credentialsIn(
  request: IncomingHttpHeaders,
  names: readonly string[],
  isIgnoredCookie: ((name: string) => boolean) | undefined,
): number {
  let found = 0
  for (const name of names) {
    const value = request[name]
    if (value === undefined) continue
    if (name === 'authorization') found |= AUTHORIZATION
    else if (name !== 'cookie') found |= OTHER_HEADER
    else if (!isIgnoredCookie || !cookieNames(String(value)).every(isIgnoredCookie)) found |= COOKIE
  }
  return found
}

function cookieNames(header: string): string[] {
  return header
    .split(';')
    .filter((pair) => pair.trim())
    .map((pair) => pair.split('=', 1)[0]?.trim() ?? '')
}

/** Why a caller may not use an entry, or undefined if it may. */
export function credentialsRefusal(shown: number, admitted: number): Reason | undefined {
  // A user who was signed in by an admitted `Authorization` header is no further credential.
  if (shown === (AUTHORIZATION | SIGNED_IN) && admitted & AUTHORIZATION) return undefined
  const barred = shown & ~admitted
  if (barred === 0) return undefined
  if (barred & AUTHORIZATION) return 'authorization'
  if (barred & COOKIE) return 'cookie'
  return barred & OTHER_HEADER ? 'credential-header' : 'signed-in'
}
