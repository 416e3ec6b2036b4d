import type { ConnectionOptions } from 'node:tls'
import { type Check, fields, invalid, isRecord, text, word } from '../../src/options/check.js'
import { type Duration, duration } from '../../src/options/duration.js'
import { FLEET_CHECKS, FLEET_DEFAULTS, type FleetOptions } from '../../src/fleet/options.js'
import type { TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS } from '../../src/store/tier-options.js'
import { refuse, USUAL_SOURCE } from './address.js'
import type { Client } from './clients/client.js'
import { hasUnusedPrefix } from './clients/internals.js'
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

/** Validates a client. A URL is left to `addressOf`. */
export function checkSource(source: unknown): string | Client {
  if (source == null || source === '') {
    throw refuse('no URL', `Is its environment variable set? ${USUAL_SOURCE}`)
  }
  if (typeof source === 'string') return source
  if (isRecord(source) && 'isOpen' in source && typeof source.sendCommand === 'function') {
    // Without `duplicate` there is no way to open the connection that listens.
    if ('getSentinelNode' in source && typeof source.duplicate !== 'function')
      throw refuse('a Sentinel client of node-redis 5', 'For Sentinel, use node-redis 6.')
    if (typeof source.duplicate !== 'function')
      throw refuse('a node-redis pool', 'Use createClient, createCluster or createSentinel.')
    if (typeof source.destroy !== 'function') throw refuse('a node-redis 4 client', 'Use 5 or 6.')
    if (hasUnusedPrefix(source)) {
      process.emitWarning(
        'redisStore cannot use the keyPrefix of this version of node-redis, so apps that differ only in it share their entries. Give each app its own namespace.',
        'HerdlessWarning',
      )
    }
    return new NodeRedisClient(source as never, false)
  }
  if (!isRecord(source) || typeof source.getBuffer !== 'function' || !isRecord(source.options))
    throw refuse('neither a URL nor a Redis client', USUAL_SOURCE)
  if ('dropBufferSupport' in source.options) throw refuse('an ioredis 4 client', 'Use 5 or 6.')
  if ((source.options.role ?? 'master') !== 'master')
    throw refuse('a client of a replica', "Use role: 'master'.")
  return new IoredisClient(source as never, false)
}
