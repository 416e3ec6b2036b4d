import { setImmediate } from 'node:timers'
import type { Cluster, Redis, RedisOptions } from 'ioredis'
import type { Address } from '../address.js'
import {
  type Audience,
  type Client,
  type Command,
  listen,
  retryDelay,
  type Watcher,
} from './client.js'

// The circuit breaker decides when to retry, so the client must not queue or resend commands.
const OWN = {
  lazyConnect: true,
  enableOfflineQueue: false,
  autoResendUnfulfilledCommands: false,
  autoResubscribe: false,
  maxRetriesPerRequest: 0,
  disconnectTimeout: 100,
}

// A Cluster asks its nodes for their slots before it is ready, and needs their queues for that.
const OWN_CLUSTER = { lazyConnect: true, clusterRetryStrategy: retryDelay }

// ioredis always sends a script to the primary, whatever `scaleReads` says.
const ON_PRIMARY = 'return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))'

const isCluster = (client: Redis | Cluster): client is Cluster => client.isCluster

const ignore = () => {}

/**
 * The library listens for a socket's first error only. A TLS socket can have a second, which would
 * end the process.
 */
function muteSocket({ stream }: Partial<Redis>): void {
  if (stream && !stream.listeners('error').includes(ignore)) stream.on('error', ignore)
}

/** A client of ioredis, or of its fork iovalkey. */
export class IoredisClient implements Client {
  #corked: Redis['stream'] | undefined
  readonly #watchers = new Set<Watcher>()
  /** It is a connection of herdless's own to one server, whose handshake has to be confirmed. */
  readonly #confirms: boolean
  #isConfirmed = false
  #attempts = 0

  constructor(
    private readonly raw: Redis | Cluster,
    private readonly owned: boolean,
  ) {
    this.#confirms = owned && !raw.isCluster
    // ioredis prints its errors if nobody listens for them.
    if (owned) raw.on('error', () => {})
    if (!owned || isCluster(raw)) return
    // ioredis's own count starts anew whenever it is ready, even if the handshake then proves bad.
    raw.options.retryStrategy = () => retryDelay(++this.#attempts)
    raw.on('ready', () => void this.#confirm(raw))
    for (const event of ['connect', 'error']) raw.on(event, () => muteSocket(raw))
    raw.on('close', () => (this.#isConfirmed = false))
  }

  static at(Library: typeof Redis, address: Address): Client {
    const { socket, others, database: db, ...parts } = address
    // The ready check needs INFO, which a server may refuse. While Redis loads its data, commands
    // fail instead, and the circuit breaker waits.
    const options = { ...others, ...OWN, enableReadyCheck: false, ...socket, ...parts, db }
    return new IoredisClient(new Library(options as RedisOptions), true)
  }

  get isReady(): boolean {
    return this.raw.status === 'ready' && (this.#isConfirmed || !this.#confirms)
  }

  get isCluster(): boolean {
    return this.raw.isCluster
  }

  get keyPrefix(): string {
    return String(this.raw.options.keyPrefix ?? '')
  }

  get database(): number {
    return isCluster(this.raw) ? 0 : (this.raw.options.db ?? 0)
  }

  key(name: string): string {
    return name
  }

  watch(watcher: Watcher): () => void {
    this.#watchers.add(watcher)
    const unlisten = listen(this.raw, {
      connect: () => watcher.opening?.(),
      ready: () => this.#confirms || watcher.ready(),
      close: () => watcher.lost(),
      // A listener would silence the errors of a client that belongs to the user.
      ...(this.owned && { error: (error) => watcher.failed(error) }),
    })
    return () => void (unlisten(), this.#watchers.delete(watcher))
  }

  open(): boolean {
    if (this.raw.status === 'wait') this.raw.connect().catch(() => {})
    return true
  }

  call(command: Command, _?: string, asBytes = false): Promise<unknown> {
    this.#cork()
    return this.#invoke(asBytes ? `${command[0]}Buffer` : command[0], command)
  }

  readBytes(command: Command, key: string): Promise<Buffer | null> {
    const { raw } = this
    const isScaled = isCluster(raw) && raw.options.scaleReads !== 'master'
    const reply = isScaled
      ? this.#invoke('evalBuffer', ['eval', ON_PRIMARY, 1, key, command[0], ...command.slice(2)])
      : this.#invoke(`${command[0]}Buffer`, command)
    return reply as Promise<Buffer | null>
  }

  flush(): void {
    const stream = this.#corked
    this.#corked = undefined
    stream?.uncork()
  }

  primaries() {
    const nodes = isCluster(this.raw) ? this.raw.nodes('master') : [this.raw]
    const callers = nodes.map((node) => new IoredisClient(node, false))
    return Promise.resolve(callers.map((node) => (command: Command) => node.call(command)))
  }

  subscribe(channels: readonly string[], audience: Audience): void {
    const { raw } = this
    raw.on('message', (_: string, text: string) => audience.message(text))
    raw.on('ready', () => {
      raw.subscribe(...channels).then(
        () => audience.subscribed(),
        (error: unknown) => audience.failed(error),
      )
    })
  }

  duplicate(): Client {
    const { raw } = this
    return new IoredisClient(
      isCluster(raw) ? raw.duplicate([], OWN_CLUSTER) : raw.duplicate(OWN),
      true,
    )
  }

  close(): void {
    if (!this.owned) return
    if (!isCluster(this.raw)) muteSocket(this.raw)
    this.raw.removeAllListeners('message').disconnect()
  }

  /**
   * The library may call itself ready before AUTH is answered, and a refused login would then run
   * commands as the default user. After a refused SELECT it carries on in database 0, which may belong
   * to another app. So one more command has to come back first.
   */
  async #confirm(raw: Redis): Promise<void> {
    const { stream, options } = raw
    const isClosing = () => stream?.writable === false
    if (isClosing()) return
    try {
      if (this.database !== 0) await raw.select(this.database)
      // Any reply will do, since the user need not be allowed to PING.
      else if (options.username || options.password) await raw.ping().catch(() => {})
    } catch (error) {
      if (isClosing()) return
      for (const watcher of this.#watchers) watcher.failed(error)
      if (raw.status === 'ready') raw.disconnect(true)
      return
    }
    if (isClosing() || raw.status !== 'ready') return
    this.#isConfirmed = true
    this.#attempts = 0
    for (const watcher of this.#watchers) watcher.ready()
  }

  /**
   * ioredis writes each command to its socket by itself, and that system call costs more than the
   * rest of the command. This sends those of one turn of the event loop together, as node-redis does.
   */
  #cork(): void {
    const { raw } = this
    if (this.#corked || !this.owned || isCluster(raw) || !this.isReady) return
    this.#corked = raw.stream
    this.#corked?.cork()
    setImmediate(() => this.flush())
  }

  /** The named methods work with `enableAutoPipelining`, which `call` does not in every version. */
  #invoke(name: string, command: Command): Promise<unknown> {
    const method = Reflect.get(this.raw, name) as (...args: unknown[]) => Promise<unknown>
    // ioredis flattens an array. Spreading this many arguments could overflow the stack.
    return method.call(this.raw, command[1], command.slice(2))
  }
}
