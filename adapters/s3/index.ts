import {
  DeleteObjectCommand,
  GetObjectCommand,
  paginateListObjectsV2,
  PutObjectCommand,
  type S3Client,
} from '@aws-sdk/client-s3'
import { fields, invalid, text, withMethods } from '../../src/options/check.js'
import type { Store, TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'

export interface S3StoreOptions extends TierOptions {
  /** The name of an existing bucket. Required. */
  bucket: string
  /**
   * The prefix of every object key. Default: `'herdless/'`.
   *
   * Warning: unrelated apps in the same bucket need different prefixes, or they can be served each
   * other's entries.
   */
  prefix?: string
}

// Marks our objects, so that clear() never deletes unrelated ones under the same prefix.
const SUFFIX = '.herdless'
const DELETES_AT_ONCE = 25

const checkOptions = fields({ ...TIER_CHECKS, bucket: text, prefix: text })

/**
 * Creates a remote tier in an S3 bucket, suited to large entries. Its `timeout` defaults to `'2s'`.
 * Closing the cache does not destroy the client.
 *
 * @example
 * s3Store(new S3Client(), { bucket: 'cache', minEntryBytes: 1024 * 1024 })
 */
export function s3Store(client: S3Client, options: S3StoreOptions): Store {
  withMethods(['send'], 'an S3Client of @aws-sdk/client-s3')(client, "s3Store's client")
  const { bucket: Bucket, prefix = 'herdless/', timeout = 2000 } = checkOptions(options, 's3Store')
  if (!Bucket) throw invalid('s3Store.bucket', Bucket, 'Name a bucket.')
  const at = (key: string) => ({ Bucket, Key: prefix + key + SUFFIX })
  // Abort requests that the breaker gave up on long ago, to free their sockets.
  const limited = () => ({ abortSignal: AbortSignal.timeout(5 * timeout) })

  const remove = async (key: string) =>
    void (await client.send(new DeleteObjectCommand(at(key)), limited()))

  async function* keys() {
    const pages = paginateListObjectsV2({ client }, { Bucket, Prefix: prefix, Delimiter: '/' })
    for await (const { Contents = [] } of pages) {
      yield Contents.flatMap(({ Key }) =>
        Key?.endsWith(SUFFIX) ? Key.slice(prefix.length, -SUFFIX.length) : [],
      )
    }
  }

  return {
    name: 's3',
    shared: true,
    timeout: '2s',
    ...tierOptionsIn(options),
    async get(key) {
      try {
        const { Body, Metadata } = await client.send(new GetObjectCommand(at(key)), limited())
        const bytes = await Body?.transformToByteArray()
        // Check the expiry here, because S3 lifecycle rules work only in whole days.
        return Number(Metadata?.expires) > Date.now() ? bytes : undefined
      } catch (error) {
        if ((error as Error).name === 'NoSuchKey') return undefined
        throw error
      }
    },
    async set(key, Body, ttlMs) {
      const Metadata = { expires: String(Date.now() + ttlMs) }
      await client.send(new PutObjectCommand({ ...at(key), Body, Metadata }), limited())
    },
    delete: remove,
    keys,
    async clear() {
      for await (const page of keys()) {
        while (page.length > 0) await Promise.all(page.splice(0, DELETES_AT_ONCE).map(remove))
      }
    },
  }
}
