// Wraps the method through which the driver sends every command. It takes a connection and gives it
// back, so a caller that waits after it holds none.
import { currentOwner, STORE_CALL } from '../../src/flight/run-context.js'
import { MONGO, Running, type Sending } from './calls.js'
import type { Command } from './commands/command.js'
import { serverOf } from './internals.js'
import type { Description, Session } from './links.js'

type Method = (this: unknown, ...args: unknown[]) => unknown

type Options = Sending['options'] & { readonly session?: Session }

/** From driver 6.19 on, a server is given this, and has it make the command once it has a connection. */
interface Operation {
  readonly ns: { readonly db: string }
  readonly session?: Session
  readonly options?: Options
  readonly readPreference?: Options['readPreference']
  buildCommand(connection: object, session?: Session): Command
}

const { observers } = MONGO
const hooked = new WeakSet<object>()

const isAsync = (method: unknown): method is Method =>
  Object.prototype.toString.call(method) === '[object AsyncFunction]'

async function follow(server: { description: Description }, send: Method, args: unknown[]) {
  let running: Running | undefined
  const begin = (sending: Omit<Sending, 'server' | 'session'>, session: Session | undefined) => {
    // Only the driver's own housekeeping has no session.
    if (session) running = new Running({ ...sending, session, server: server.description })
  }
  const operation = args[0] as Operation
  let result: unknown
  if (typeof operation.buildCommand === 'function') {
    const build = operation.buildCommand.bind(operation)
    operation.buildCommand = (connection, session) => {
      const command = build(connection, session)
      const { ns, options, readPreference } = operation
      const own = { timeoutMS: options?.timeoutMS, readPreference }
      begin({ command, database: ns.db, connection, options: own }, operation.session)
      return command
    }
  } else {
    const [{ db: database }, command, options] = args as [Operation['ns'], Command, Options]
    begin({ command, database, connection: undefined, options }, options.session)
  }
  try {
    result = await send.apply(server, args)
  } catch (error) {
    await running?.ended({ error })
    throw error
  } finally {
    // A retry sends the same operation again.
    Reflect.deleteProperty(operation, 'buildCommand')
  }
  const wait = running?.ended(undefined, result)
  if (wait) await wait
  running?.delivering()
  return result
}

function instrumentServers(prototype: Record<string, unknown>): boolean {
  if (!isAsync(prototype.command)) return false
  for (const name of ['command', 'modernCommand']) {
    const send = prototype[name]
    if (!isAsync(send)) continue
    prototype[name] = function (this: { description: Description }, ...args: unknown[]) {
      const isWatched = observers.size > 0 && currentOwner() !== STORE_CALL
      return isWatched ? follow(this, send, args) : send.apply(this, args)
    }
    // A second copy of herdless in the process has to find an async function here too.
    Object.setPrototypeOf(prototype[name], Object.getPrototypeOf(send) as object)
  }
  return true
}

/**
 * Shows the observers every command of one copy of the driver, given the prototype of its sessions.
 * The driver does not export its servers' class, but every operation first asks its session whether it
 * is in a transaction, and that leads to a server. False means that this was done before.
 */
export function instrumentDriver(prototype: object): boolean {
  if (hooked.has(prototype)) return false
  hooked.add(prototype)
  const inTransaction = Reflect.get(prototype, 'inTransaction') as Method
  let isSeen = false
  Reflect.set(prototype, 'inTransaction', function (this: Session) {
    const { topology } = isSeen ? {} : (this.client as { topology?: object })
    if (topology && observers.size > 0) {
      const server = serverOf(this.client)
      isSeen =
        !!server && instrumentServers(Object.getPrototypeOf(server) as Record<string, unknown>)
      if (!isSeen) for (const observer of observers) observer.missed(this.client)
    }
    return inTransaction.call(this)
  })
  return true
}
