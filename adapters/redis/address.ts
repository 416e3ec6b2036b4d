import { isIP } from 'node:net'
import type { ConnectionOptions } from 'node:tls'

/**
 * What a Redis URL says. Client libraries read the same URL in different ways, so it is read here
 * once, and each library is given these parts instead.
 */
export interface Address {
  readonly socket: { readonly path: string } | { readonly host: string; readonly port: number }
  /** The IP version that a host name is resolved to, or 0 for either. */
  readonly family: number
  readonly connectTimeout: number | undefined
  readonly tls: ConnectionOptions | undefined
  readonly username: string | undefined
  readonly password: string | undefined
  readonly database: number
  readonly keyPrefix: string
  readonly connectionName: string | undefined
  readonly protocol: number | undefined
  /** The other options in the query. Only ioredis and iovalkey take any. */
  readonly others: Readonly<Record<string, string>>
}

/** The error never includes the value, which may contain a password. */
export const refuse = (what: string, fix: string) =>
  new TypeError(`herdless: redisStore was given ${what}. ${fix}`)

export const USUAL_SOURCE =
  "Give a URL such as 'redis://localhost:6379', or a client of node-redis, ioredis or iovalkey."

function decoded(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    throw refuse("a URL with a stray '%' in its user, password or path", "Write it as '%25'.")
  }
}

function wholeNumber(name: string, text: string | undefined): number | undefined {
  if (!text) return undefined
  if (/^\d+$/.test(text)) return Number(text)
  throw refuse(`a URL whose option ${name} is no whole number`, 'Correct it, or remove it.')
}

/** Splits the three forms: a `redis://` or `rediss://` URL, a `unix://` URL, and a socket's path. */
function partsOf(text: string): { url: URL; path?: string } {
  // A bare path is no URL, so it has no escapes.
  const [, path, query = ''] = /^(\/[^/?][^?]*)(\?.*)?$/s.exec(text) ?? []
  if (path) return { url: new URL(`redis://socket${query}`), path }
  // `URL` takes no user or password without a host.
  const full = text.replace(/^unix:\/\/([^/]*@)?(?=\/.)/, 'redis://$1socket')
  if (!/^rediss?:\/\//.test(full) || !URL.canParse(full))
    throw refuse('text that is no redis:// or rediss:// URL', USUAL_SOURCE)
  const url = new URL(full)
  // The start of the password would otherwise be taken for the port.
  if (url.hash.includes('@') && !url.username && !url.password)
    throw refuse("a URL with a '#' in its user or password", "Write it as '%23'.")
  if (full !== text) return { url, path: decoded(url.pathname) }
  // A client would silently use database 0 if the path is not a number.
  if (!/^\/?\d*$/.test(url.pathname))
    throw refuse('a URL whose path is no database', "Use a number, as in 'redis://host/2'.")
  return { url }
}

/** Reads a URL. Where a part is given twice, the URL proper comes first, then its query, then `given`. */
export function addressOf(
  text: string,
  given: { readonly keyPrefix?: string; readonly tls?: ConnectionOptions } = {},
): Address {
  const { url, path: ownPath } = partsOf(text.trim())
  const query = new Map(url.searchParams)
  const take = (name: string) => {
    const value = query.get(name)
    query.delete(name)
    return value
  }
  const first = (name: string, own: string | undefined) => {
    const inQuery = take(name)
    return own || inQuery || undefined
  }
  const path = first('path', ownPath)
  const host = first('host', url.hostname.replace(/^\[(.*)\]$/, '$1')) ?? 'localhost'
  const port = wholeNumber('port', first('port', url.port)) ?? 6379
  const wanted = take('tls') ?? ''
  const isSecure = url.protocol === 'rediss:' || given.tls || !/^(?:false|0|)$/i.test(wanted)
  const tls = {
    // Node sends no SNI unless told to, and shared endpoints route by it.
    ...(!path && isIP(host) === 0 && { servername: host }),
    // ioredis has the certificates of Redis Cloud under these names.
    ...(wanted.startsWith('RedisCloud') && { profile: wanted }),
    ...given.tls,
  }
  return {
    socket: path ? { path } : { host, port },
    family: wholeNumber('family', take('family')?.replace(/^IPv/i, '')) ?? 0,
    connectTimeout: wholeNumber('connectTimeout', take('connectTimeout')),
    tls: isSecure ? tls : undefined,
    username: first('username', decoded(url.username)),
    password: first('password', decoded(url.password)),
    database: wholeNumber('db', first('db', ownPath ? '' : url.pathname.slice(1))) ?? 0,
    keyPrefix: take('keyPrefix') ?? given.keyPrefix ?? '',
    connectionName: take('connectionName'),
    protocol: wholeNumber('protocol', take('protocol')),
    others: Object.fromEntries(query),
  }
}
