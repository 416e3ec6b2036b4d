import type { IncomingMessage } from 'node:http'
import type { TLSSocket } from 'node:tls'
import { combined } from '../../http/fields.js'
import { splitTarget, type Target } from '../../http/target.js'
import { canonicalQuery } from '../../rules/query.js'
import type { Rule } from '../../rules/rule.js'

/** Everything that identifies an entry, apart from the values of varied headers. */
export interface KeyParts {
  /** Only a mount that the same number of others came before may read it. */
  readonly depth: number
  readonly origin: string
  readonly base: string
  /** The path; or, where a `key` replaces it, only a path with an unusual spelling. */
  readonly path: string | undefined
  readonly name: string | undefined
  readonly query: string
  /** The URL before it was rewritten, which may have told the app something. */
  readonly original: string | undefined
  readonly user: string | undefined
  readonly vary: string | undefined
  readonly constraints: string | undefined
}

// With its length in front, no part can run into the next.
const part = (text: string | undefined) => (text === undefined ? '-' : `${text.length}:${text}`)

export function joinKey(parts: KeyParts): string {
  const { depth, origin, base, path, name, query, original, user, vary, constraints } = parts
  const common = `${depth}/${part(origin)}${part(base)}${part(path)}${part(query)}`
  if ((name ?? original ?? user ?? vary ?? constraints) === undefined) return common
  return common + part(name) + part(original) + part(user) + part(vary) + part(constraints)
}

export const plainOrigin = (encrypted: boolean, host: string | undefined) =>
  (encrypted ? 's' : 'p') + part(host)

/** Host and scheme, with everything that a proxy may have said of them. */
export function originOf({ headers, socket }: IncomingMessage): string {
  const authority = combined(headers[':authority'])
  const direct = plainOrigin(
    (socket as TLSSocket | null)?.encrypted === true,
    headers.host ?? authority,
  )
  // HTTP/2 lets a client send both, and frameworks differ on which they believe.
  const rival = headers.host === undefined || headers.host === authority ? undefined : authority
  const host = combined(headers['x-forwarded-host'])
  const proto = combined(headers['x-forwarded-proto'])
  // The commas stay, since it matters which proxy said what.
  const said = headers.forwarded
    ?.match(/,|(?:host|proto)\s*=\s*(?:"(?:[^"\\]|\\.)*"|[^;,]*)/gi)
    ?.join(';')
  const forwarded = said && /[^,;]/.test(said) ? said : undefined
  if ((rival ?? host ?? proto ?? forwarded) === undefined) return direct
  return direct + part(rival) + part(host) + part(proto) + part(forwarded)
}

/** Undefined if it has more than `limit` parameters. */
export function keyQuery(query: string, rule: Rule, limit: number): string | undefined {
  if (query === '') return ''
  const pairs = query.split('&', limit + 1)
  return pairs.length > limit ? undefined : canonicalQuery(pairs, rule.query)
}

/** The target as the client sent it, if that is not what the mount sees. */
export function rewrittenFrom(originalUrl: string, base: string, url: string): Target | undefined {
  return originalUrl === (base === '' ? url : base + url) ? undefined : splitTarget(originalUrl)
}
