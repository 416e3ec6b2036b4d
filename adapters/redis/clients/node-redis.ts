import { systemClock } from '../../../src/time/system-clock.js'
import type { Address } from '../address.js'
import {
  type Audience,
  type Client,
  type Command,
  listen,
  retryDelay,
  type Watcher,
} from './client.js'
import { keyPrefixOf } from './internals.js'

/** The parts of node-redis's client, cluster and sentinel that are used here. */
export interface NodeRedis {
  readonly isOpen: boolean
  readonly isReady?: boolean
  readonly options?: { readonly database?: number; readonly socket?: object }
  /** Only a cluster has these two. */
  readonly masters?: readonly unknown[]
  nodeClient?(node: unknown): NodeRedis | Promise<NodeRedis>
  /** Only a sentinel has this. */
  getSentinelNode?(): unknown
  sendCommand(...args: unknown[]): Promise<unknown>
  subscribe(channels: readonly string[], listener: (text: string) => void): Promise<unknown>
  duplicate(overrides: object): NodeRedis
  connect(): Promise<unknown>
  destroy(): unknown
  on(event: string, listener: (error: unknown) => void): unknown
  off(event: string, listener: (error: unknown) => void): unknown
}

// These replace any type mapping that the user has set. `$` is the protocol's mark for a string.
const AS_TEXT = { typeMapping: {} }
const AS_BYTES = { typeMapping: { ['$'.charCodeAt(0)]: Buffer } }

// The circuit breaker decides when to retry, so the client must not queue commands.
const ownOptions = (socket: object | undefined) => ({
  disableOfflineQueue: true,
  socket: { ...socket, reconnectStrategy: (retries: number) => retryDelay(retries || 1) },
})

/** A client, cluster or sentinel of node-redis. */
export class NodeRedisClient implements Client {
  readonly #watchers = new Set<Watcher>()
  #connecting = false
  #closed = false
  #cancelRetry = () => {}

  constructor(
    private readonly raw: NodeRedis,
    private readonly owned: boolean,
    readonly keyPrefix = keyPrefixOf(raw),
  ) {
    // node-redis ends the process if nobody listens for its errors.
    if (owned) raw.on('error', () => {})
  }

  static at(create: (options: object) => NodeRedis, address: Address): Client {
    const { family, connectTimeout, tls, username, database, protocol: RESP } = address
    const socket = {
      ...address.socket,
      family,
      ...(connectTimeout !== undefined && { connectTimeout }),
      ...(tls && { ...tls, tls: true }),
    }
    // node-redis ignores a user who has no password, and logs in as the default one. Redis accepts any
    // password for such a user.
    const password = address.password ?? (username && 'nopass')
    const options = { username, password, database, name: address.connectionName }
    const raw = create({ ...options, ...(RESP && { RESP }), ...ownOptions(socket) })
    return new NodeRedisClient(raw, true, address.keyPrefix)
  }

  get isReady(): boolean {
    const { isReady, isOpen, masters } = this.raw
    return isReady ?? (isOpen && !this.#connecting && Boolean(masters?.length))
  }

  get isCluster(): boolean {
    return this.raw.masters !== undefined
  }

  get database(): number {
    return this.raw.options?.database ?? 0
  }

  key(name: string): string {
    return this.keyPrefix + name
  }

  watch(watcher: Watcher): () => void {
    this.#watchers.add(watcher)
    const unlisten = listen(this.raw, {
      connect: () => watcher.opening?.(),
      ready: () => watcher.ready(),
      ...(this.owned && {
        error: (error) => {
          watcher.failed(error)
          if (!this.isReady) watcher.lost()
        },
      }),
      ...(!this.owned && { reconnecting: () => watcher.lost() }),
    })
    return () => void (unlisten(), this.#watchers.delete(watcher))
  }

  /** The user may still call `connect` on a client, and that throws if it is open already. */
  open(): boolean {
    if (this.owned && !this.raw.isOpen) void this.#connect(1)
    return this.owned || this.raw.isOpen
  }

  call(command: Command, key?: string, asBytes = false): Promise<unknown> {
    return this.#send(command, key, asBytes ? AS_BYTES : AS_TEXT)
  }

  readBytes(command: Command, key: string): Promise<Buffer | null> {
    return this.#send(command, key, AS_BYTES) as Promise<Buffer | null>
  }

  async primaries() {
    const { raw } = this
    const nodes = raw.masters?.map(async (node) => (await raw.nodeClient?.(node)) ?? raw) ?? []
    const clients = raw.masters ? await Promise.all(nodes) : [raw]
    const callers = clients.map((node) => new NodeRedisClient(node, false))
    return callers.map((node) => (command: Command) => node.call(command))
  }

  subscribe(channels: readonly string[], audience: Audience): void {
    const message = (text: string) => audience.message(text)
    this.watch({
      // node-redis subscribes again by itself, and ignores a listener that it has already.
      ready: () => {
        if (!this.#connecting)
          this.raw.subscribe(channels, message).then(
            () => audience.subscribed(),
            (error: unknown) => audience.failed(error),
          )
      },
      lost() {},
      failed() {},
    })
  }

  duplicate(): Client {
    const { raw } = this
    const isSingle = !raw.masters && !raw.getSentinelNode
    const overrides = {
      clientSideCache: undefined,
      ...(isSingle && ownOptions(raw.options?.socket)),
    }
    return new NodeRedisClient(raw.duplicate(overrides), true, this.keyPrefix)
  }

  close(): void {
    if (!this.owned) return
    this.#closed = true
    this.#watchers.clear()
    this.#cancelRetry()
    void this.#destroy()
  }

  /** A cluster and a sentinel give up if their first attempt fails. */
  async #connect(attempt: number): Promise<void> {
    this.#connecting = true
    const failure = await this.raw.connect().then(
      () => undefined,
      (error: unknown) => ({ error }),
    )
    this.#connecting = false
    if (this.#closed) return this.#destroy()
    for (const watcher of this.#watchers) {
      if (failure) watcher.failed(failure.error)
      if (failure) watcher.lost()
      else watcher.ready()
    }
    if (failure)
      this.#cancelRetry = systemClock.after(
        retryDelay(attempt),
        () => void this.#connect(attempt + 1),
      )
  }

  async #destroy(): Promise<void> {
    try {
      await this.raw.destroy()
    } catch {
      // It was not open.
    }
  }

  #send(command: Command, key: string | undefined, options: object): Promise<unknown> {
    const { raw } = this
    const args = command.map((one) => (typeof one === 'number' ? String(one) : one))
    // `false` says that the command is not read-only, which keeps it away from replicas.
    if (raw.masters) return raw.sendCommand(key, false, args, options)
    return raw.getSentinelNode
      ? raw.sendCommand(false, args, options)
      : raw.sendCommand(args, options)
  }
}
