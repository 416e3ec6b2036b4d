import { resolve } from 'node:path'
import { memoryStore } from '../../src/store/memory-store.js'
import {
  asGiven,
  boolean,
  fields,
  invalid,
  isRecord,
  listOf,
  oneOf,
  text,
} from '../../src/options/check.js'
import { checkPeer } from '../../src/options/peers.js'
import { prefixRouter, type StoreRouter } from '../../src/store/router.js'
import type { Store } from '../../src/store/store.js'
import { addressOf } from '../redis/address.js'
import { keyv } from './keyv.js'
import { withPeer } from './peer.js'
import type { Path, Source } from './source.js'

type Given = Record<string, unknown>

/** Makes a store close its client too. The client was created here, so the user cannot close it. */
const closing = (store: Store, end: () => void): Store => ({
  ...store,
  close: async () => (await store.close?.(), end()),
})

/** Parses a Redis node's URL. The error never includes the URL, which may contain a password. */
function nodeAt(url: unknown, name: string) {
  if (typeof url !== 'string' || !/^rediss?:\/\//.test(url) || !URL.canParse(url)) {
    throw invalid(name, '…', 'Use a URL such as redis://host:6379.')
  }
  const { socket, username, password, tls, database, keyPrefix, others } = addressOf(url)
  if ('path' in socket) throw invalid(name, '…', 'Use a URL such as redis://host:6379.')
  if (database !== 0 || keyPrefix || Object.keys(others).length > 0) {
    process.emitWarning(
      `${name} has a database or options, which are ignored. Use namespace or keyPrefix to keep apps apart.`,
      'HerdlessWarning',
    )
  }
  // The nodes share these settings, so they cannot have one node's name for the TLS handshake.
  return { address: socket, access: { username, password }, tls: tls && {} }
}

const nodes = listOf(nodeAt, '[redis://host:6379]')
const checkSentinel = fields({ name: text, urls: nodes, username: text, password: text })

export async function redis({ url, cluster, sentinel, ...options }: Given): Promise<Store> {
  const { redisStore } = await import('../redis/index.js')
  if ([url, cluster, sentinel].filter(Boolean).length > 1)
    throw new Error('keep one of url, cluster and sentinel.')
  if (!cluster && !sentinel) return redisStore(url as string, options)

  checkPeer('ioredis', 'a Cluster or Sentinel in a config file')
  const { Cluster, Redis } = await withPeer('ioredis', () => import('ioredis'))
  const { keyPrefix, tls, ...rest } = options as { keyPrefix?: string; tls?: object }
  const { urls, ...primary } = cluster
    ? { urls: nodes(cluster, 'redisStore.cluster') }
    : checkSentinel(sentinel, 'redisStore.sentinel')
  const [first] = urls ?? []
  if (!urls || !first) throw new Error('give the URL of at least one node.')
  const [addresses, secure] = [urls.map(({ address }) => address), tls ?? first.tls]
  const common = { lazyConnect: true, keyPrefix }
  const client = cluster
    ? new Cluster(addresses, {
        ...common,
        redisOptions: { ...first.access, tls: secure },
        // Skip the DNS lookup. ioredis would otherwise connect by IP address, which a certificate
        // for the host name does not cover.
        ...(secure && { dnsLookup: (host, done) => done(null, host) }),
      })
    : new Redis({
        ...common,
        ...primary,
        sentinels: addresses,
        sentinelUsername: first.access.username,
        sentinelPassword: first.access.password,
        failoverDetector: true,
        ...(secure && { tls: secure, sentinelTLS: secure, enableTLSForSentinelMode: true }),
      })
  // Ignore connection errors here, because the circuit breaker reports outages.
  client.on('error', () => {})
  return closing(redisStore(client, rest), () => client.disconnect())
}

const MAKERS = {
  memory: (options: Given) => memoryStore(options),
  redis,
  keyv,
  async sqlite({ path, ...options }: Given, folder: string) {
    const { sqliteStore } = await withPeer('better-sqlite3', () => import('../sqlite/index.js'))
    return sqliteStore(resolve(folder, text(path, 'sqliteStore.path')), options)
  },
  async memcached({ servers, ...options }: Given) {
    const { memcachedStore } = await withPeer('memjs', () => import('../memcached/index.js'))
    return memcachedStore(servers as string, options)
  },
  async s3({ region, endpoint, forcePathStyle, ...options }: Given) {
    const [{ s3Store }, { S3Client }] = await withPeer('@aws-sdk/client-s3', () =>
      Promise.all([import('../s3/index.js'), import('@aws-sdk/client-s3')]),
    )
    const client = new S3Client(
      fields({ region: text, endpoint: text, forcePathStyle: boolean })(
        { region, endpoint, forcePathStyle },
        's3Store',
      ),
    )
    return closing(s3Store(client, options as never), () => client.destroy())
  },
}

const TYPES = Object.keys(MAKERS) as (keyof typeof MAKERS)[]

/** Creates the stores listed in a config file. None of them connects until a cache uses it. */
export async function storesIn(
  source: Source,
  given: unknown,
  folder: string,
): Promise<(Store | StoreRouter)[]> {
  async function one(value: unknown, path: Path): Promise<Store> {
    const { type, ...options } = isRecord(value) ? value : {}
    const known = await source.checked(path, '', () => oneOf(...TYPES)(type, 'type'))
    return source.checked(path, `${known}Store`, () => MAKERS[known](options, folder))
  }

  async function router({ prefixes, ...rest }: Given, path: Path): Promise<StoreRouter> {
    await source.checked(path, '', () => fields({ type: text, prefixes: text })(rest, ''))
    const pairs: [string, Store[]][] = []
    for (const [prefix, chain] of Object.entries(isRecord(prefixes) ? prefixes : {})) {
      const at = [...path, 'prefixes', prefix]
      const made = Array.isArray(chain)
        ? chain.map((each, index) => one(each, [...at, index]))
        : [one(chain, at)]
      pairs.push([prefix, await Promise.all(made)])
    }
    return source.checked([...path, 'prefixes'], 'prefixRouter()', () =>
      prefixRouter(Object.fromEntries(pairs)),
    )
  }

  const list = await source.checked([], '', () =>
    listOf(asGiven, '[{ type: memory }]')(given, 'stores'),
  )
  const stores: (Store | StoreRouter)[] = []
  for (const [index, value] of list.entries()) {
    stores.push(
      await (isRecord(value) && value.type === 'router'
        ? router(value, ['stores', index])
        : one(value, ['stores', index])),
    )
  }
  return stores
}
