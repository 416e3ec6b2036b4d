import { isIP } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import { type Check, fields, invalid, isRecord, text, word } from '../../src/options/check.js'
import { FLEET_CHECKS, FLEET_DEFAULTS, type FleetOptions } from '../../src/fleet/options.js'
import type { TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS } from '../../src/store/tier-options.js'
import type { Client } from './commands.js'

export interface RedisStoreOptions extends TierOptions, FleetOptions {
  /**
   * Prefixes all keys and channels. Caches with different namespaces share nothing. Default:
   * `'default'`.
   *
   * Warning: unrelated apps on the same database need different namespaces, or they can be served
   * each other's entries.
   */
  namespace?: string
  /**
   * An extra prefix for every key and channel. Allowed only with a URL; if you pass a client, set
   * it there. Default: none.
   */
  keyPrefix?: string
  /**
   * Options for `tls.connect`. Allowed only with a URL; if you pass a client, set them there.
   * Default: TLS with Node's defaults for a `rediss://` URL, otherwise no TLS.
   */
  tls?: ConnectionOptions
}

const tls: Check<ConnectionOptions> = (value, name) => {
  if (!isRecord(value))
    throw invalid(name, value, 'Use the options of tls.connect, such as { ca }.')
  return value
}

const checkFields = fields({
  namespace: word,
  ...TIER_CHECKS,
  ...FLEET_CHECKS,
  keyPrefix: text,
  tls,
})

export function checkOptions(options: unknown, source: string | Client) {
  const checked = checkFields(options, 'redisStore')
  const misplaced = (['keyPrefix', 'tls'] as const).find((name) => checked[name] !== undefined)
  if (misplaced && typeof source !== 'string') {
    throw new TypeError(`herdless: redisStore.${misplaced} goes with a URL. Set it on your client.`)
  }
  return { namespace: 'default', ...FLEET_DEFAULTS, ...checked }
}

function isDecodable(text: string): boolean {
  try {
    decodeURIComponent(text)
    return true
  } catch {
    return false
  }
}

/** Adds `servername`. Node sends no SNI unless told to, and shared endpoints route by it. */
export function tlsFor(url: string, given: ConnectionOptions | undefined) {
  if (url.startsWith('/') || !(given ?? url.startsWith('rediss:'))) return given
  const { hostname } = new URL(url)
  const isAddress = hostname.startsWith('[') || isIP(hostname) > 0
  return isAddress ? given : { servername: hostname, ...given }
}

/** Validates the URL or client. Errors never include the value, which may contain a password. */
export function checkSource(source: unknown): string | Client {
  const refuse = (what: string, fix: string) =>
    new TypeError(`herdless: redisStore was given ${what}. ${fix}`)
  const usual = "Give a URL such as 'redis://localhost:6379', or an ioredis client."
  if (source == null || source === '') {
    throw refuse('no URL', `Is its environment variable set? ${usual}`)
  }
  if (typeof source === 'string') {
    const url = source.trim()
    if (/^\/[^/]/.test(url)) return url
    if (!/^rediss?:\/\//.test(url) || !URL.canParse(url))
      throw refuse('text that is no redis:// or rediss:// URL', usual)
    const { username, password, pathname } = new URL(url)
    // ioredis would silently use database 0 if the path is not a number.
    if (!/^\/?\d*$/.test(pathname))
      throw refuse('a URL whose path is no database', "Use a number, as in 'redis://host/2'.")
    if (!isDecodable(username + ':' + password))
      throw refuse("a URL with a stray '%' in its user or password", "Write it as '%25'.")
    return url
  }
  if (!isRecord(source) || typeof source.getBuffer !== 'function' || !isRecord(source.options)) {
    const isNodeRedis = isRecord(source) && 'isOpen' in source
    throw refuse(isNodeRedis ? 'a node-redis client' : 'neither a URL nor an ioredis client', usual)
  }
  if ('dropBufferSupport' in source.options) throw refuse('an ioredis 4 client', 'Use 5 or 6.')
  if ((source.options.role ?? 'master') !== 'master')
    throw refuse('a client of a replica', "Use role: 'master'.")
  return source as unknown as Client
}
