import { isIP } from 'node:net'
import type { ConnectionOptions } from 'node:tls'
import { type Check, fields, invalid, isRecord, text, word } from '../../src/options/check.js'
import { type Duration, duration } from '../../src/options/duration.js'
import { FLEET_CHECKS, FLEET_DEFAULTS, type FleetOptions } from '../../src/fleet/options.js'
import type { TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS } from '../../src/store/tier-options.js'
import type { Client } from './clients/client.js'
import { IoredisClient } from './clients/ioredis.js'
import { NodeRedisClient } from './clients/node-redis.js'

/** A client of node-redis, ioredis or iovalkey, for one server, for Cluster or for Sentinel. */
export type RedisClient =
  | { readonly isOpen: boolean; sendCommand(...args: never[]): unknown }
  | { readonly isCluster: boolean; getBuffer(...args: never[]): unknown }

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
   * How long a process that cannot reach Redis keeps serving what it holds. Default: one `lease`.
   *
   * Warning: for this long, it may serve what other processes have invalidated.
   */
  offlineTtl?: Duration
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
  offlineTtl: duration,
  keyPrefix: text,
  tls,
})

export function checkOptions(options: unknown, source: string | Client) {
  const checked = checkFields(options, 'redisStore')
  const misplaced = (['keyPrefix', 'tls'] as const).find((name) => checked[name] !== undefined)
  if (misplaced && typeof source !== 'string') {
    throw new TypeError(`herdless: redisStore.${misplaced} goes with a URL. Set it on your client.`)
  }
  const { lease = FLEET_DEFAULTS.lease, offlineTtl = lease } = checked
  if (offlineTtl < lease) {
    const { offlineTtl: given } = options as RedisStoreOptions
    throw invalid('redisStore.offlineTtl', given, 'Use at least the lease, or shorten the lease.')
  }
  return { namespace: 'default', ...FLEET_DEFAULTS, ...checked, offlineTtl }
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
  const usual =
    "Give a URL such as 'redis://localhost:6379', or a client of node-redis, ioredis or iovalkey."
  if (source == null || source === '') {
    throw refuse('no URL', `Is its environment variable set? ${usual}`)
  }
  if (typeof source === 'string') {
    const url = source.trim()
    if (/^\/[^/]/.test(url)) return url
    if (!/^rediss?:\/\//.test(url) || !URL.canParse(url))
      throw refuse('text that is no redis:// or rediss:// URL', usual)
    const { username, password, pathname } = new URL(url)
    // A client would silently use database 0 if the path is not a number.
    if (!/^\/?\d*$/.test(pathname))
      throw refuse('a URL whose path is no database', "Use a number, as in 'redis://host/2'.")
    if (!isDecodable(username + ':' + password))
      throw refuse("a URL with a stray '%' in its user or password", "Write it as '%25'.")
    return url
  }
  if (isRecord(source) && 'isOpen' in source && typeof source.sendCommand === 'function') {
    // Without `duplicate` there is no way to open the connection that listens.
    if ('getSentinelNode' in source && typeof source.duplicate !== 'function')
      throw refuse('a Sentinel client of node-redis 5', 'For Sentinel, use node-redis 6.')
    if (typeof source.duplicate !== 'function')
      throw refuse('a node-redis pool', 'Use createClient, createCluster or createSentinel.')
    if (typeof source.destroy !== 'function') throw refuse('a node-redis 4 client', 'Use 5 or 6.')
    return new NodeRedisClient(source as never, false)
  }
  if (!isRecord(source) || typeof source.getBuffer !== 'function' || !isRecord(source.options))
    throw refuse('neither a URL nor a Redis client', usual)
  if ('dropBufferSupport' in source.options) throw refuse('an ioredis 4 client', 'Use 5 or 6.')
  if ((source.options.role ?? 'master') !== 'master')
    throw refuse('a client of a replica', "Use role: 'master'.")
  return new IoredisClient(source as never, false)
}

/** The database and the key prefix that a URL names, as ioredis reads them. */
export function scopeOf(url: string, keyPrefix: string | undefined) {
  const { pathname, searchParams } = new URL(url, 'redis://socket')
  const database = (!url.startsWith('/') && pathname.slice(1)) || searchParams.get('db')
  return { database: Number(database), keyPrefix: searchParams.get('keyPrefix') ?? keyPrefix ?? '' }
}
