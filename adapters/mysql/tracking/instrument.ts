// The wrappers stay for good, since others may be put round them. They do nothing while there is no observer.
import { bindOwner, currentOwner, STORE_CALL } from '../../../src/flight/run-context.js'
import { MYSQL } from '../dialect.js'
import { WatchedCall } from './call.js'
import { Connection } from './connection.js'
import {
  type Client,
  type ClientClass,
  type Command,
  kindOf,
  type Method,
  runningOn,
} from './internals.js'
import { type Driver, unobserved } from './questions.js'

const { observers } = MYSQL
const connections = new WeakMap<Client, Connection>()
const patched = new WeakSet<object>()

/** True while a pool's `query` or `execute` asks for a connection, and while it hands its query to that. */
let isPoolCall = false

function asPoolCall<T>(is: boolean, work: () => T): T {
  const outer = isPoolCall
  isPoolCall = is
  try {
    return work()
  } finally {
    isPoolCall = outer
  }
}

const isFunction = (value: unknown): value is Method => typeof value === 'function'

/** The furthest prototype that has a method, so that all subclasses get the wrapper. */
function ownerOf(prototype: object, name: string): object {
  const parent = Object.getPrototypeOf(prototype) as object
  return name in parent ? ownerOf(parent, name) : prototype
}

function wrap<Self>(
  prototype: object,
  name: string,
  by: (self: Self, args: unknown[], original: Method) => unknown,
): void {
  const original = Reflect.get(prototype, name) as Method
  Reflect.set(prototype, name, function (this: Self, ...args: unknown[]) {
    return observers.size === 0 ? original.apply(this, args) : by(this, args, original)
  })
}

/** Has a callback run for its caller, and after whatever its connection is holding back. */
function inOrder(client: Client, callback: Method): Method {
  const bound = bindOwner(callback)
  return function (...answer) {
    const deliveries = connections.get(client)?.deliveries
    if (deliveries) deliveries.after([], () => bound.apply(this, answer))
    else bound.apply(this, answer)
  }
}

function watch(client: Client, command: Command, isPrepared: boolean, driver: Driver): void {
  const known = connections.get(client)
  const connection = known ?? new Connection(client, driver)
  const call = new WatchedCall(connection, command, isPrepared, isPoolCall)
  isPoolCall = false
  const isFirst = connection.calls.size === 0
  const wouldBegin = isFirst && (connection.questions > 0 || !runningOn(client))
  const { isLimited, isPrimed, status } = connection
  connection.hasGap =
    isLimited !== false && isFirst && status !== 'open' && !isPrimed && !call.looksBack
  for (const observer of currentOwner() === STORE_CALL ? [] : observers) {
    const one = observer.watch(connection.link, client, call)
    if (one) call.watches.push(one)
  }
  connection.hasGap = false
  if (call.watches.length === 0 && !known) return
  connections.set(client, connection)
  connection.listen()
  const isDue = connection.needsGreeting && call.watches.length > 0
  const isUngreeted = isDue && connection.link.isGreeted && call.looksBack
  if (isDue && !isUngreeted) connection.greet()
  call.attach(isUngreeted)
  if (wouldBegin && connection.questions > 0) connection.delay(command)
}

/** Shows the observers every query of this class of connection. False means that it was done already. */
export function instrumentConnections(given: object): boolean {
  const prototype = ownerOf(given, 'addCommand')
  if (patched.has(prototype)) return false
  patched.add(prototype)
  const addCommand = Reflect.get(prototype, 'addCommand') as Method
  const driver: Driver = {
    Client: prototype.constructor as unknown as ClientClass,
    send: (client, command) => addCommand.call(client, command),
  }
  Reflect.set(prototype, 'addCommand', function (this: Client, command: Command) {
    // What is not watched may change the session, so all that was known of it is forgotten.
    if (observers.size === 0) connections.delete(this)
    if (observers.size === 0 || unobserved.has(this)) return addCommand.call(this, command)
    const kind = kindOf(command)
    if (kind === 'query' || kind === 'execute') watch(this, command, kind === 'execute', driver)
    else if (kind !== 'prepare' && command.onResult)
      command.onResult = inOrder(this, command.onResult)
    if (kind === 'reset') connections.get(this)?.renew(command)
    return addCommand.call(this, command)
  })
  wrap<Client>(prototype, 'close', (client, args, close) => {
    const connection = connections.get(client)
    const original = () => close.apply(client, args)
    return connection ? connection.close(original) : original()
  })
  wrap<Client>(prototype, 'prepare', (client, args, prepare) =>
    prepare.apply(
      client,
      args.map((one) => (isFunction(one) ? inOrder(client, one) : one)),
    ),
  )
  wrap<Client>(prototype, 'execute', (client, args, execute) => {
    // If the statement cannot be prepared, mysql2 calls back without going through the execution.
    const guarded = (callback: Method): Method => {
      const ordered = inOrder(client, callback)
      return function (...answer) {
        return (made.command?.statement ? callback : ordered).apply(this, answer)
      }
    }
    const made: { command?: Command } = {}
    return (made.command = execute.apply(
      client,
      args.map((one) => (isFunction(one) ? guarded(one) : one)),
    ) as Command)
  })
  return true
}

/** For a pool, or the part of a cluster that `of` gives. */
export function instrumentPools(given: object): void {
  const prototype = ownerOf(given, 'getConnection')
  if (patched.has(prototype)) return
  patched.add(prototype)
  for (const name of ['query', 'execute'])
    wrap(prototype, name, (pool, args, original) =>
      asPoolCall(true, () => original.apply(pool, args)),
    )
  // A pool calls a waiting callback from the code that released the connection, which is another request's.
  wrap(prototype, 'getConnection', (pool, args, getConnection) => {
    const is = isPoolCall
    const bound = (callback: Method) =>
      bindOwner(function (this: unknown, ...answer: unknown[]) {
        // After a failure, the callback is the app's own.
        return asPoolCall(is && !answer[0], () => callback.apply(this, answer))
      })
    return asPoolCall(false, () =>
      getConnection.apply(
        pool,
        args.map((one) => (isFunction(one) ? bound(one) : one)),
      ),
    )
  })
}
