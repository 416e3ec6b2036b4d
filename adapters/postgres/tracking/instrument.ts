import { AsyncLocalStorage } from 'node:async_hooks'
import { bindOwner, currentOwner, runFor, STORE_CALL } from '../../../src/flight/run-context.js'
import { isRecord } from '../../../src/options/check.js'
import type { Call, CallWatch } from '../../../src/sql/driver.js'
import { opaqueStatement } from '../../../src/sql/statement.js'
import { POSTGRES } from '../dialect.js'
import { withoutLiterals } from '../statements/literals.js'
import { statementsIn } from '../statements/parser.js'
import { Connection, type Method, type PgClient, unobserved } from './connection.js'
import { isPlainPool, promiseClassOf } from './internals.js'

const { observers } = POSTGRES
const NO_TEXT = [opaqueStatement('a query object with no `text`')]

/** One call of `pool.query`, whose caller can wait for other processes after its client is released. */
class PoolQuery {
  readonly waits: Promise<unknown>[] = []
  readonly later = (confirmed: Promise<unknown>) => void this.waits.push(confirmed)
}

/** Set while a pool's `query` asks for a client, and while it hands its query to that client. */
let poolQuery: PoolQuery | undefined

/**
 * The calls of a subclass's `query` that the running code works for. A count of all queries would
 * take those of other requests for theirs. pg's own pool does not pay for this.
 */
const unproven = new AsyncLocalStorage<readonly { usesClient: boolean }[]>()
const MAX_NESTING = 8

function noteClientUse(): void {
  const calls = unproven.getStore()
  if (calls) for (const call of calls) call.usesClient = true
}

function withPoolQuery<T>(own: PoolQuery | undefined, work: () => T): T {
  const outer = poolQuery
  poolQuery = own
  try {
    return work()
  } finally {
    poolQuery = outer
  }
}

// Prisma sends the calls of one tick in the context of the first of them.
const PRISMA = /^SELECT "t0"\.|SELECT "[^"]+"\."[^"]+"\."[^"]+".* OFFSET \$\d/
let hasSeenPrisma = false

const connections = new WeakMap<object, Connection>()
const patched = new WeakSet<object>()
const watchedPools = new WeakSet<object>()

// A config object may have these as getters on its prototype, as SQL template tags do.
const CONFIG_FIELDS =
  'text values name rows types rowMode queryMode binary portal query_timeout'.split(' ')
// pg calls these from the socket's context, and they call the app's listeners.
const HANDLERS = 'RowDescription DataRow PortalSuspended CommandComplete CopyInResponse CopyData'
  .split(' ')
  .map((name) => `handle${name}`)

const isFunction = (value: unknown): value is Method => typeof value === 'function'

const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  isFunction((value as { then?: unknown } | null | undefined)?.then)

// `flat` is slow, and few queries have an array among their values.
const flatten = (values: readonly unknown[]) =>
  values.some(Array.isArray) ? values.flat() : [...values]

function callOf(connection: Connection, config: Record<string, unknown>, values: unknown): Call {
  const { client } = connection
  const { text, name, rowMode, types } = config
  const prepared = typeof name === 'string' ? client.connection.parsedStatements?.[name] : undefined
  const given: readonly unknown[] = Array.isArray(values) ? values : []
  // pg reads the values when the query's turn comes, which may be after the caller has reused them.
  const flat = flatten(given)
  const isUnchanged = () => {
    const now = flatten(given)
    return now.length === flat.length && now.every((value, at) => Object.is(value, flat[at]))
  }
  // Prisma asks for rows as arrays, with parsers of its own.
  const isRaw = rowMode === 'array' && types !== undefined
  hasSeenPrisma ||= isRaw && typeof text === 'string' && PRISMA.test(text)
  const own = typeof text === 'string' ? text : prepared
  const general = own !== undefined && given.length === 0 ? withoutLiterals(own) : undefined
  return {
    statements: () => (own === undefined ? NO_TEXT : statementsIn(general?.text ?? own)),
    onceOver: (listener) => connection.onceReady(listener),
    parameters: () => general?.values ?? (isUnchanged() ? given : []),
    timeout:
      Number(config.query_timeout || client.connectionParameters?.query_timeout) || undefined,
    isBatched: isRaw && hasSeenPrisma,
  }
}

/** Tells the observers of a call, and returns a function that ends it. Undefined if none cares. */
function begin(connection: Connection, call: Call, pooled?: PoolQuery) {
  const { deliveries } = connection
  const watches: CallWatch[] = []
  for (const observer of observers) {
    const watch = observer.watch(connection, connection.client, call)
    if (watch) watches.push(watch)
  }
  if (watches.length === 0) return undefined
  connection.calls++
  let ended = false
  return {
    watches,
    /** pg can report on a call twice, as after a timeout. Only the first report counts. */
    end(failure: { error: unknown } | undefined, result: unknown, deliver: () => void): void {
      if (ended) return deliveries.after([], deliver)
      ended = true
      connection.calls--
      const outcome = connection.outcomeOf(failure, result)
      const told = () => {
        // A stream has given its rows already.
        if (result) for (const watch of watches) watch.delivering()
        deliver()
      }
      // pg calls this in the context of whichever run opened the connection.
      runFor(undefined, () => {
        const waits = watches.map((watch) => watch.ended(outcome, pooled?.later))
        deliveries.after(
          waits.filter((wait) => wait !== undefined),
          told,
        )
      })
    },
  }
}

/** For an object with a `submit` of its own: a `pg.Query`, a cursor or a stream. */
function watchSubmittable(connection: Connection, query: Record<string, unknown>): void {
  const source = isRecord(query.cursor) ? query.cursor : query
  const running = begin(connection, callOf(connection, source, source.values))
  if (!running) return
  const replace = (name: string, by: (original: () => unknown, first: unknown) => unknown) => {
    const original = query[name]
    if (!isFunction(original)) return
    const bound = bindOwner(original)
    Reflect.set(query, name, (...args: unknown[]) => by(() => bound.apply(query, args), args[0]))
  }
  for (const name of HANDLERS) replace(name, (original) => original())
  replace('submit', (original) => {
    for (const watch of running.watches) watch.streaming()
    return original()
  })
  replace('handleReadyForQuery', (original) => running.end(undefined, undefined, original))
  replace('handleError', (original, error) => running.end({ error }, undefined, original))
}

/** Older versions of pg would write our callback into the caller's object. */
function copyOf(config: Record<string, unknown>): object {
  const copy: Record<string, unknown> = { ...config, callback: undefined }
  if (Object.getPrototypeOf(config) !== Object.prototype)
    for (const name of CONFIG_FIELDS) copy[name] = config[name]
  return copy
}

function observedQuery(
  connection: Connection,
  send: (args: unknown[]) => unknown,
  args: unknown[],
) {
  const [given, second, third] = args
  const pooled = poolQuery
  poolQuery = undefined
  const config = typeof given === 'string' ? { text: given } : (given as Record<string, unknown>)
  if (isFunction(config.submit)) {
    watchSubmittable(connection, config)
    return send(args)
  }
  const callback = third || (isFunction(second) ? second : config.callback)
  if (callback && !isFunction(callback)) return send(args)
  const values = second && !isFunction(second) ? second : undefined
  const running = begin(connection, callOf(connection, config, values ?? config.values), pooled)
  if (!running) return send(args)

  const start = (deliver: (error: unknown, result?: unknown) => unknown) => {
    const done = (...answer: [error: unknown, result?: unknown]) => {
      const [error, result] = answer
      running.end(error ? { error } : undefined, result, () => deliver(...answer))
    }
    try {
      const first = typeof given === 'string' ? given : copyOf(config)
      const result = send(values ? [first, values, done] : [first, done])
      // Another wrapper below this one may know only promises.
      if (result instanceof Promise)
        result.then((value: unknown) => value && done(null, value), done)
    } catch (error) {
      running.end({ error }, undefined, () => {})
      throw error
    }
  }
  if (isFunction(callback)) return start(bindOwner(callback))
  let settle: (error: Error | undefined, result: unknown) => void
  const promise = new (promiseClassOf(connection.client))((resolve, reject) => {
    settle = (error, result) => (error ? reject(error) : resolve(result))
  })
  start((error, result) => settle(error as Error | undefined, result))
  return promise.catch((error: unknown) => {
    // As in pg, the stack then leads to the app's `await` and not to the socket.
    if (isRecord(error)) Error.captureStackTrace(error)
    throw error
  })
}

/** The furthest prototype that has a method, so that all subclasses get the wrapper. */
function ownerOf(prototype: object, name: string): object {
  const parent = Object.getPrototypeOf(prototype) as object
  return name in parent ? ownerOf(parent, name) : prototype
}

/**
 * Shows the observers every query of this class of client. The wrappers stay for good, since others
 * may be put round them, and they do nothing while there is no observer. False means that they
 * were there already.
 */
export function instrumentClients(given: object): boolean {
  const prototype = ownerOf(given, 'query')
  if (patched.has(prototype)) return false
  patched.add(prototype)
  const query = Reflect.get(prototype, 'query') as Method
  const connectionOf = (client: PgClient) => {
    const connection = connections.get(client) ?? new Connection(client, query)
    connections.set(client, connection)
    return connection
  }
  Reflect.set(prototype, 'query', function (this: PgClient, ...args: unknown[]) {
    const isOurs = unobserved.has(this) || currentOwner() === STORE_CALL
    noteClientUse()
    const isQuery = typeof args[0] === 'string' || isRecord(args[0])
    if (observers.size === 0 || isOurs || !isQuery) return query.apply(this, args)
    return observedQuery(connectionOf(this), (all) => query.apply(this, all), args)
  })
  bindConnect(prototype, (client) => void connectionOf(client as PgClient))
  return true
}

/** A pool calls a waiting callback from the code that released the client, which is another request's. */
export function instrumentPools(given: object): void {
  const prototype = ownerOf(given, 'connect')
  if (!patched.has(prototype)) bindConnect(prototype)
  patched.add(prototype)
  // A subclass's own `query` may not use the clients at all.
  let nearest = given
  while (!Object.hasOwn(nearest, 'query')) nearest = Object.getPrototypeOf(nearest) as object
  if (!watchedPools.has(nearest)) watchPoolQueries(nearest)
  watchedPools.add(nearest)
}

function watchPoolQueries(prototype: object): void {
  const query = Reflect.get(prototype, 'query') as Method
  const isPlain = isPlainPool(prototype)
  Reflect.set(prototype, 'query', function (this: object, ...args: unknown[]) {
    if (observers.size === 0) return query.apply(this, args)
    const [own, call] = [new PoolQuery(), { usesClient: isPlain }]
    const check = bindOwner(() => {
      if (!call.usesClient) for (const observer of observers) observer.missed(this)
    })
    const confirmed = () => (check(), own.waits.length > 0 && Promise.allSettled(own.waits))
    const at = args.findLastIndex(isFunction)
    const callback = args[at]
    if (at > 0 && isFunction(callback)) {
      args[at] = bindOwner((...answer: unknown[]) => {
        const wait = !answer[0] && confirmed()
        if (wait) void wait.then(() => process.nextTick(bindOwner(callback), ...answer))
        else callback(...answer)
      })
    }
    const send = () => withPoolQuery(own, () => query.apply(this, args))
    // A callback that sends the next query inherits this context, so the list must not grow.
    const outer = unproven.getStore()?.slice(-MAX_NESTING)
    const result = isPlain ? send() : unproven.run([...(outer ?? []), call], send)
    if (at > 0 || !isThenable(result)) return result
    return result.then((value) => {
      const wait = confirmed()
      return wait ? wait.then(() => value) : value
    })
  })
}

function bindConnect(prototype: object, before?: (self: unknown) => void): void {
  const connect = Reflect.get(prototype, 'connect') as Method
  Reflect.set(prototype, 'connect', function (this: unknown, ...args: unknown[]) {
    if (observers.size === 0) return connect.apply(this, args)
    before?.(this)
    noteClientUse()
    // The query that a pool's own callback sends is the one that `pool.query` was given.
    const own = before ? undefined : poolQuery
    const bound = (callback: Method) =>
      bindOwner(function (this: unknown, ...answer: unknown[]) {
        return withPoolQuery(own, () => callback.apply(this, answer))
      })
    const given = args.map((arg) => (isFunction(arg) ? bound(arg) : arg))
    return withPoolQuery(undefined, () => connect.apply(this, given))
  })
}
