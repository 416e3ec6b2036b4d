// Finds the classes of mysql2 in what the app has passed, and in the other copies that are loaded.
import type { EventEmitter } from 'node:events'
import { Duplex } from 'node:stream'
import { loadedModules } from '../../../src/sql/copies.js'
import { instrumentConnections, instrumentPools } from './instrument.js'
import { type ClientClass, connectionsOf, kindOf } from './internals.js'

export interface Pool extends EventEmitter {
  getConnection(callback: () => void): void
}

interface Cluster {
  readonly poolCluster?: Cluster
  of(pattern: string): object
}

interface Module {
  readonly Connection?: { readonly prototype: object }
  createPool?(config: object): unknown
  createPoolCluster?(): Cluster
}

const prototypeOf = (one: object) => Object.getPrototypeOf(one) as object

/** A pool with promises has one with callbacks inside. Undefined for anything that is no pool. */
export function poolIn(given: unknown): Pool | undefined {
  const candidates = [given, (given as { pool?: unknown } | null | undefined)?.pool]
  return candidates.find((one) => connectionsOf(one) !== undefined) as Pool | undefined
}

function isSupported(prototype: object): boolean {
  const { createQuery } = prototype.constructor as Partial<ClientClass>
  if (!('addCommand' in prototype) || !createQuery) return false
  const query = createQuery({ sql: '' }, () => {}, undefined, {})
  return kindOf(query) === 'query' && 'onResult' in query && 'execute' in query
}

/** mysql2/promise exports no class with the queue. A connection over a stream that leads nowhere has it. */
function connectionClassOf(pool: Pool): object | undefined {
  pool.getConnection(() => {})
  const [connection] = connectionsOf(pool) ?? []
  connection?.stream.destroy()
  return connection && prototypeOf(connection)
}

/** Gives what instruments mysql2 or mysql2/promise, or undefined if it is neither. */
export function instrumenterFor(given: unknown): (() => void) | undefined {
  const driver = (given ?? {}) as Module
  // Other drivers have `createPool` too, and some connect as soon as it is called.
  if (
    !driver.createPool ||
    !driver.createPoolCluster ||
    !('PromiseConnection' in driver || 'createPoolPromise' in driver)
  )
    return undefined
  const stream = () => new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() })
  const pool = poolIn(driver.createPool({ stream, connectTimeout: 0 }))
  const exported = driver.Connection?.prototype
  const connection =
    exported && 'addCommand' in exported ? exported : pool && connectionClassOf(pool)
  if (!pool || !connection || !isSupported(connection)) return undefined
  const cluster = driver.createPoolCluster()
  return () => {
    instrumentConnections(connection)
    instrumentPools(prototypeOf(pool))
    instrumentPools(prototypeOf((cluster.poolCluster ?? cluster).of('*')))
  }
}

/** Instruments every copy of mysql2 that is loaded, and says whether one was new. */
export function instrumentCopies(): boolean {
  const prototypesIn = (path: RegExp) =>
    loadedModules(path).flatMap((one) =>
      typeof one === 'function' ? [one.prototype as object] : [],
    )
  for (const pool of prototypesIn(/[\\/]mysql2[\\/]lib[\\/]pool\.js$/)) instrumentPools(pool)
  const connections = prototypesIn(/[\\/]mysql2[\\/]lib[\\/]connection\.js$/).filter(isSupported)
  return connections.map(instrumentConnections).includes(true)
}

/** Instruments one pool's classes as it makes connections. The result stops that. */
export function instrumentPool(pool: Pool): () => void {
  const admit = (connection: object) => void instrumentConnections(prototypeOf(connection))
  instrumentPools(prototypeOf(pool))
  connectionsOf(pool)?.forEach(admit)
  // This goes first, since the app's own listener may send a query.
  pool.prependListener('connection', admit)
  return () => void pool.off('connection', admit)
}
