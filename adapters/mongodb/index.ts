import { type Cache, engineOf } from '../../src/cache.js'
import { fields } from '../../src/options/check.js'
import { followLoaded, loadedModules } from '../../src/sql/copies.js'
import { checkTrackOptions, type TrackOptions } from '../../src/sql/options.js'
import { startTracking } from '../../src/sql/tracking.js'
import { MONGO } from './calls.js'
import { instrumentDriver } from './instrument.js'

export type TrackMongoOptions = Pick<TrackOptions, 'ignore' | 'catalogTtl'>

type Class = abstract new (...args: never[]) => object

/** The `mongodb` module, the `mongoose` module, or one `MongoClient`. */
export type MongoDriver =
  | { readonly MongoClient: Class; readonly ClientSession: Class }
  | { readonly mongo: { readonly MongoClient: Class } }
  | { startSession(): { endSession(): Promise<unknown> }; db(): object }

export interface MongoTracker {
  /** Stops tracking, after which writes invalidate nothing. `cache.close()` also does this. */
  close(): Promise<void>
}

interface Driver {
  readonly mongo?: Driver
  readonly MongoClient?: { readonly prototype: object }
  readonly ClientSession?: { readonly prototype: object }
  readonly db?: unknown
  startSession?(): { endSession(): Promise<unknown> }
}

const asGiven = (value: unknown) => value
const checkNames = fields({ ignore: asGiven, catalogTtl: asGiven })

/** The error never shows the value, because a client holds a password. */
async function classesOf(given: unknown) {
  const module = (given ?? {}) as Driver
  const driver = module.mongo ?? module
  const { MongoClient, ClientSession } = driver
  if (MongoClient && ClientSession)
    return { client: MongoClient.prototype, session: ClientSession.prototype, only: undefined }
  if (typeof driver.db !== 'function' || !driver.startSession)
    throw new TypeError(
      "herdless: trackMongo() needs the mongodb module (import * as mongodb from 'mongodb'), the " +
        'mongoose module or a MongoClient.',
    )
  const session = driver.startSession()
  await session.endSession()
  return { client: driver, session: Object.getPrototypeOf(session) as object, only: driver }
}

/** A client has had a `bulkWrite` since driver 6.10. */
const isSupported = (client: object, session: object) =>
  'bulkWrite' in client && 'inTransaction' in session

/** Mongoose and the stores of sessions often bring their own copies. True if one was new. */
function instrumentCopies(): boolean {
  const copies = loadedModules(/[\\/]mongodb[\\/]lib[\\/]index\.js$/) as Driver[]
  const isNew = ({ MongoClient: client, ClientSession: session }: Driver) =>
    client && session && instrumentDriver(session.prototype)
  return copies.filter(isNew).length > 0
}

/**
 * Tags each response and value with the documents and fields that its queries read, and invalidates
 * them before a write resolves.
 *
 * @example
 * await trackMongo(cache, mongoose)
 * app.use(httpCache({ cache, ttl: '1h' }))
 */
export async function trackMongo(
  cache: Cache,
  driver: MongoDriver,
  options: TrackMongoOptions = {},
): Promise<MongoTracker> {
  const engine = engineOf(cache, 'the cache')
  checkNames(options, MONGO.setUp)
  const settings = checkTrackOptions(options, MONGO.setUp)
  const { client, session, only } = await classesOf(driver)
  if (!isSupported(client, session))
    throw new TypeError(
      'herdless: trackMongo() does not support this driver. Use mongodb 6.10 or later, which ' +
        'Mongoose has from 8.8.',
    )
  const stop = startTracking(engine, MONGO, { settings, covers: (one) => !only || one === only })
  instrumentDriver(session)
  const stopFollowing = only ? undefined : followLoaded(engine, instrumentCopies)
  return {
    close() {
      stopFollowing?.()
      stop()
      return Promise.resolve()
    },
  }
}
