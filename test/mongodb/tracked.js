import { trackMongo } from 'herdless/mongodb'
import { newCache } from '../support/caches.js'
import { newClient, newMongoDatabase } from '../support/mongo.js'

/** A database, a cache, and a client that it tracks. `fill` is given the untracked database first. */
export async function startTrackedMongo(
  driver,
  { fill, cache = newCache(), clientOptions, ...options } = {},
) {
  const database = await newMongoDatabase()
  await fill?.(database.plain)
  const client = newClient(database.url, { appName: database.name, ...clientOptions }, driver)
  await trackMongo(cache, client, options)
  const db = client.db()
  const collections = new Proxy({}, { get: (_, name) => db.collection(name) })
  return { database, cache, client, db, ...probesOf(cache, collections) }
}

export function probesOf(cache, argument) {
  async function run(work) {
    const result = await work(argument)
    return result?.toArray ? result.toArray() : result
  }

  /** Caches each of `reads`, does `write`, and gives the names of those that are gone. */
  async function lostTo(write, reads) {
    const names = Object.keys(reads)
    for (const name of names) {
      await cache.delete(name)
      await cache.getOrSet(name, async () => (await run(reads[name]), 1), { ttl: '1h' })
      if (!(await cache.has(name))) throw new Error(`${name} was not stored`)
    }
    await run(write)
    const kept = await Promise.all(names.map((name) => cache.has(name)))
    return names.filter((_, at) => !kept[at])
  }

  /** Why a loader's value was not stored, or undefined if it was. */
  async function refusalOf(work) {
    let reason
    const stop = cache.on('cache.miss', (event) => (reason = event.reason))
    await cache.getOrSet(`probe ${Math.random()}`, async () => (await run(work), 1))
    stop()
    return reason
  }
  return { run, lostTo, refusalOf }
}
