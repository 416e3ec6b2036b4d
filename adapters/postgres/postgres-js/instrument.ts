import { ownQueries } from './connection.js'
import { FollowedQuery, type Instance } from './followed-query.js'
import { instanceKeyOf, isSql, isTypesQuery, type Query, type Sql, versionOf } from './internals.js'
import { revealEarly, Version3 } from './version-3.js'
import { Version4 } from './version-4.js'

const instances = new WeakMap<object, Instance>()
const patched = new WeakSet<object>()

/** True for the module of postgres.js and for anything that it makes, whether or not it can be tracked. */
export function isPostgresJs(given: unknown): boolean {
  const own = (given as { default?: unknown } | null | undefined)?.default ?? given
  return typeof own === 'function' && ('unsafe' in own || 'PostgresError' in own)
}

/**
 * Checks that `given` can be tracked, and returns the function that shows the observers its queries.
 * The errors never show the value, because an instance holds a password.
 */
export function prepareInstance(given: unknown): () => void {
  if (!isSql(given)) {
    throw new TypeError(
      'herdless: trackPostgres() needs an instance of postgres.js, as in const sql = postgres(url). ' +
        'It cannot take the module itself, a transaction or a reserved connection.',
    )
  }
  const number = versionOf(given)
  if (!number) {
    throw new TypeError(
      'herdless: trackPostgres() does not support this version of postgres.js. Use 3.4.11 or a ' +
        'later 3.x, or 4.2 or a later 4.x.',
    )
  }
  return () => instrument(given, number)
}

/**
 * The wrappers stay for good, since others may be put round them. They go on following each
 * connection's transactions while there is no observer, in case another one comes.
 */
function instrument(sql: Sql, number: 3 | 4): void {
  const sample = sql.unsafe('')
  const key = instanceKeyOf(sample)
  if (!key || instances.has(key)) return
  const version = number === 3 ? new Version3(sql) : new Version4(sql)
  const instance: Instance = { sql, version, held: new Set() }
  instances.set(key, instance)
  followQueries(Object.getPrototypeOf(sample) as Query)
  followCloses(instance)
  delayEnd(instance)
}

/** Each way to set a query off calls its `handle`, in the context of the code that does so. */
function followQueries(prototype: Query): void {
  if (patched.has(prototype)) return
  patched.add(prototype)
  const handle = Reflect.get(prototype, 'handle')
  prototype.handle = function (this: Query) {
    if (!this.executed && !ownQueries.has(this)) {
      const key = instanceKeyOf(this)
      const instance = key && instances.get(key)
      if (instance) new FollowedQuery(this, instance)
      else if (isTypesQuery(this)) revealEarly(this)
    }
    return handle.call(this)
  }
}

function followCloses({ sql: { options }, version }: Instance): void {
  const { onclose } = options
  options.onclose = (...args) => {
    const connection = version.withId(args[0])
    const tell = () => void onclose?.apply(options, args)
    if (!connection) return tell()
    connection.close()
    connection.inTurn(undefined, [], tell)
  }
}

/** `end` waits for the queries that are under way, and the process may exit right after it. */
function delayEnd({ sql, held }: Instance): void {
  for (const name of ['end', Symbol.asyncDispose]) {
    const end = Reflect.get(sql, name) as Sql['end'] | undefined
    if (!end) continue
    Reflect.set(sql, name, async (options?: Parameters<Sql['end']>[0]) => {
      await end(options)
      // An app that gives a time limit wants it kept.
      if (typeof options?.timeout !== 'number') await Promise.all(held)
    })
  }
}
