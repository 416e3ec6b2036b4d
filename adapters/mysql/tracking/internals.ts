// The parts of mysql2 that are not public. Besides those below, tracking relies on every command
// going through `addCommand`, and on `Connection.createQuery`, the constructor's `{ config }`,
// `config.pool`, and the paths `lib/connection.js` and `lib/pool.js`.
import type { EventEmitter } from 'node:events'

export type Method = (this: unknown, ...args: unknown[]) => unknown

/** The bytes from `offset` to `end` are its payload. mysql2 reuses the object, but not the buffer. */
export interface Packet {
  readonly buffer: Buffer
  readonly offset: number
  readonly end: number
}

/** What a connection queues: a query, an execution, a ping and so on. */
export interface Command extends EventEmitter {
  readonly sql?: unknown
  readonly statement?: { readonly query: string }
  parameters?: unknown
  readonly timeout?: number
  onResult?: Method
  /** It is called with no packet to begin, and then with each one. True means that it is done. */
  execute(packet: Packet | null | undefined, client: Client): boolean
}

export interface Config {
  readonly host?: string
  readonly port?: number
  readonly socketPath?: string
  readonly user?: string
  readonly database?: string
  readonly stream?: unknown
  readonly pool?: object
}

export interface Client extends EventEmitter {
  readonly config: Config
  readonly stream: EventEmitter & { destroy(): void; end(): unknown }
  addCommand(command: Command): unknown
  /** With no packet, it asks the running command whether it is done, and then begins the next. */
  handlePacket(): void
  end(callback: () => void): unknown
}

export interface ClientClass {
  new (options: { config: Config }): Client
  createQuery(
    options: object,
    callback: (error: Error | null, rows: unknown) => void,
    unused: undefined,
    config: Config,
  ): Command
}

/** The command that is not done yet, which may be one of mysql2's own. */
export const runningOn = (client: Client) => (client as { _command?: unknown })._command

/** Once it is closed or ending, mysql2 puts this method in the place of `addCommand`. */
export const isClosed = (client: Client) =>
  Reflect.get(client, 'addCommand') === Reflect.get(client, '_addCommandClosedState')

/** A pool's connections. Undefined for anything that is not a pool of mysql2. */
export function connectionsOf(pool: unknown): Client[] | undefined {
  const all = (pool as { _allConnections?: { toArray?(): Client[] } } | undefined)?._allConnections
  return all?.toArray?.()
}

/** Starts a command's timeout now. mysql2 would start it only once the command is sent. */
export function startTimeout(command: Command): void {
  const timed = command as { _setTimeout?(): void }
  if (!command.timeout || !timed._setTimeout) return
  timed._setTimeout()
  timed._setTimeout = () => {}
}

/** Undoes `startTimeout`. */
export function stopTimeout(command: Command): void {
  const timed = command as { _setTimeout?(): void; queryTimeout?: NodeJS.Timeout | null }
  if (!timed.queryTimeout) return
  clearTimeout(timed.queryTimeout)
  timed.queryTimeout = null
  delete timed._setTimeout
}

/** Told by shape, since a bundler may rename the classes. */
export function kindOf(command: Command): 'query' | 'execute' | 'prepare' | 'reset' | 'other' {
  if ('_executeOptions' in command) return 'execute'
  if ('_queryOptions' in command) return 'query'
  if ('prepareHeader' in command) return 'prepare'
  return 'resetConnectionResponse' in command || 'currentConfig' in command ? 'reset' : 'other'
}
