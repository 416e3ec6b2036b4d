import { createRequire } from 'node:module'
import type { Redis } from 'ioredis'
import { isBundled, locatePeer, peerTrouble } from '../../../src/options/peers.js'
import type { Address } from '../address.js'
import type { Client } from './client.js'
import { IoredisClient } from './ioredis.js'
import { type NodeRedis, NodeRedisClient } from './node-redis.js'

type Library = { Redis: typeof Redis } | { createClient(options: object): NodeRedis }

// ioredis comes first, so that an app which has several keeps the one that release 0.1.0 used.
const NAMES = ['ioredis', 'iovalkey', 'redis'] as const

/** ioredis 4 and node-redis 4 have neither of these exports. */
const isSupported = (library: object) => 'Redis' in library || 'createSentinel' in library

function missing(): Error {
  const troubles = NAMES.flatMap((name) => peerTrouble(name) ?? [])
  return new Error(
    troubles.length > 0
      ? `herdless: for a URL, redisStore needs ${troubles.join(', or ')}. Upgrade, or add another client beside it: npm install iovalkey`
      : 'herdless: redisStore needs a client for its URL: ioredis 5.3 or later, iovalkey, or redis 5 or later. Run: npm install redis',
  )
}

/** A library that is too old is passed over, since the app may keep it for its own use. */
function required(): Library | undefined {
  for (const name of NAMES) {
    if (!isBundled() && (!locatePeer(name) || peerTrouble(name))) continue
    try {
      const library = createRequire(import.meta.url)(name) as Library
      if (isSupported(library)) return library
    } catch (error) {
      if (!isBundled()) throw error
    }
  }
  return undefined
}

/** A bundler takes in whichever of these is installed, and leaves the others to fail. */
async function imported(): Promise<Library> {
  const failures: unknown[] = []
  // Bundlers accept a missing package only in a `try` block of its own. The casts keep the build
  // from needing these libraries' types.
  /* eslint-disable @typescript-eslint/no-unnecessary-type-assertion */
  try {
    const library = await import('ioredis')
    if (isSupported(library)) return library
  } catch (error) {
    failures.push(error)
  }
  try {
    const library = (await import('iovalkey' as string)) as { default?: Library } & Library
    return library.default && 'Redis' in library.default ? library.default : library
  } catch (error) {
    failures.push(error)
  }
  try {
    const library = (await import('redis' as string)) as Library
    if (isSupported(library)) return library
  } catch (error) {
    failures.push(error)
  }
  /* eslint-enable */
  const isMissing = ({ code }: NodeJS.ErrnoException) => code?.endsWith('MODULE_NOT_FOUND')
  throw (failures as Error[]).find((error) => !isMissing(error)) ?? missing()
}

/** Makes a client with whichever library is installed. In a bundle, that takes a moment. */
export function clientFor(address: Address): Client | Promise<Client> {
  const others = Object.keys(address.others)
  if (others.length > 0) {
    // A part of a password with an unescaped character can end up in the query.
    const names = others.map((name) => (/^[a-z]+$/i.test(name) ? name : '…')).join(', ')
    process.emitWarning(
      `the Redis URL has options that herdless does not read: ${names}. Only ioredis and iovalkey get them, as text. Remove them, or pass a client that has them.`,
      'HerdlessWarning',
    )
  }
  const make = (library: Library) =>
    'Redis' in library
      ? IoredisClient.at(library.Redis, address)
      : NodeRedisClient.at((options) => library.createClient(options), address)
  const library = required()
  if (library) return make(library)
  if (isBundled()) return imported().then(make)
  throw missing()
}
