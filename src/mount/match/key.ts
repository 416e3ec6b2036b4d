import type { IncomingMessage } from 'node:http'
import type { TLSSocket } from 'node:tls'
import { combined } from '../../http/fields.js'
import { splitTarget, type Target } from '../../http/target.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import { canonicalQuery } from '../../rules/query.js'
import type { Rule } from '../../rules/rule.js'

/** Everything that identifies an entry, apart from the values of varied headers. */
export interface KeyParts {
  /**
   * How many mounts the request has passed. It stops an outer mount from serving an entry stored by
   * an inner one, which may sit behind authentication.
   */
  readonly depth: number
  readonly origin: string
  readonly base: string
  /** The path. If a `key` replaces it, this is set only for non-canonical paths. */
  readonly path: string | undefined
  readonly name: string | undefined
  readonly query: string
  /** The URL before any rewrite, since the app may still read it. */
  readonly original: string | undefined
  readonly user: string | undefined
  readonly vary: string | undefined
  readonly constraints: string | undefined
  /** The digest of a safe request's method and body. */
  readonly body?: string | undefined
}

// Each part is length-prefixed, so that different parts can never produce the same key.
const part = (text: string | undefined) => (text === undefined ? '-' : `${text.length}:${text}`)

// V8 goes through all the pieces of a text to hash it, and again to compare it. So the start of a key,
// which nearly every request has in common with the one before, is joined into one piece and kept.
let lastStart = { depth: NaN, origin: '', base: '', text: '' }

function startOf({ depth, origin, base }: KeyParts): string {
  if (origin !== lastStart.origin || depth !== lastStart.depth || base !== lastStart.base)
    lastStart = { depth, origin, base, text: [depth, '/', part(origin), part(base)].join('') }
  return lastStart.text
}

export function joinKey(parts: KeyParts): string {
  const { path, name, query, original, user, vary, constraints, body } = parts
  const common = startOf(parts) + part(path) + (query === '' ? '0:' : part(query))
  if ((name ?? original ?? user ?? vary ?? constraints ?? body) === undefined) return common
  const rare = part(name) + part(original) + part(user) + part(vary) + part(constraints)
  return common + rare + (body === undefined ? '' : part(body))
}

let lastOrigin = { encrypted: false, host: undefined as string | undefined, text: 'p-' }

export function plainOrigin(encrypted: boolean, host: string | undefined): string {
  if (host !== lastOrigin.host || encrypted !== lastOrigin.encrypted)
    lastOrigin = { encrypted, host, text: (encrypted ? 's' : 'p') + part(host) }
  return lastOrigin.text
}

/** The headers besides `Host` that `originOf` reads. */
export const FORWARDING_HEADERS = ['x-forwarded-host', 'x-forwarded-proto', 'forwarded']

/** The key's host and scheme, including any values that proxies forwarded. */
export function originOf(incoming: IncomingMessage): string {
  const { socket } = incoming
  const headers = unwatchedHeaders(incoming)
  const authority = combined(headers[':authority'])
  const direct = plainOrigin(
    (socket as TLSSocket | null)?.encrypted === true,
    headers.host ?? authority,
  )
  // HTTP/2 lets a client send both, and frameworks differ on which they believe.
  const rival = headers.host === undefined || headers.host === authority ? undefined : authority
  const host = combined(headers['x-forwarded-host'])
  const proto = combined(headers['x-forwarded-proto'])
  // Keep the commas, which show which proxy reported each value.
  const said = headers.forwarded
    ?.match(/,|(?:host|proto)\s*=\s*(?:"(?:[^"\\]|\\.)*"|[^;,]*)/gi)
    ?.join(';')
  const forwarded = said && /[^,;]/.test(said) ? said : undefined
  if ((rival ?? host ?? proto ?? forwarded) === undefined) return direct
  return direct + part(rival) + part(host) + part(proto) + part(forwarded)
}

/** Returns the query's part of the key, or undefined if it has over `limit` parameters. */
export function keyQuery(query: string, rule: Rule, limit: number): string | undefined {
  if (query === '') return ''
  const pairs = query.split('&', limit + 1)
  return pairs.length > limit ? undefined : canonicalQuery(pairs, rule.query)
}

/** Returns the original target if the URL was rewritten before it reached the cache. */
export function rewrittenFrom(originalUrl: string, base: string, url: string): Target | undefined {
  return originalUrl === (base === '' ? url : base + url) ? undefined : splitTarget(originalUrl)
}
