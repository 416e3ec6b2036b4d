import { unescape } from 'node:querystring'

export interface Target {
  readonly path: string
  readonly query: string
}

const ORIGIN = /^[a-z][a-z\d+.-]*:\/\/[^/?#]*/i

/** The path and query of a request target, which may be a whole URL (RFC 9112 3.2.2). */
export function splitTarget(target: string): Target {
  let url = target.startsWith('/') ? target : target.replace(ORIGIN, '')
  const hash = url.indexOf('#')
  if (hash >= 0) url = url.slice(0, hash)
  const mark = url.indexOf('?')
  const path = mark < 0 ? url : url.slice(0, mark)
  return {
    path: path.startsWith('/') ? path : `/${path}`,
    query: mark < 0 ? '' : url.slice(mark + 1),
  }
}

/**
 * True if routers and file servers may disagree on which resource this target names: it is an
 * absolute URL, or has a fragment, whitespace, a backslash or a dot segment. Browsers do not send
 * such targets.
 */
export function isOddTarget(target: string, path: string): boolean {
  if (!target.startsWith('/') || /[#\s]/.test(target)) return true
  return /[.%\\]/.test(path) && (path.includes('\\') || /\/\.\.?(?:\/|$)/.test(unescape(path)))
}

export const segmentsOf = (path: string) => path.split('/').filter(Boolean)
