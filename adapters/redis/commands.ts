import type { Cluster, Redis } from 'ioredis'
import type { Script } from './scripts.js'

export type Client = Redis | Cluster

const HANDSHAKE_MS = 2000
// A GET wrapped in a script, because ioredis always sends scripts to the primary.
const GET_ON_PRIMARY = "return redis.call('GET', KEYS[1])"

export const isCluster = (client: Client): client is Cluster => client.isCluster

/**
 * Copies only an error's message and code. ioredis attaches the failed command's arguments, which
 * may include a password or a whole response.
 */
export function plainError(error: unknown): Error {
  const { message, code } = error as Partial<NodeJS.ErrnoException>
  const plain = new Error(message || code || 'the connection failed')
  // A Redis error reply starts with its code, such as OOM.
  return Object.assign(plain, { code: code ?? /^[A-Z]{3,}(?= )/.exec(plain.message)?.[0] })
}

/** Sends commands only while the client is ready, so they never pile up in its offline queue. */
export class Commands {
  /** The error that explains why the connection is down, if known. */
  trouble: Error | undefined
  #closed = false
  #first: Promise<void> | undefined
  #started = false
  readonly #unlisten: (() => void)[] = []

  /** `owned` is true if herdless created the client, and so may close it. */
  constructor(
    readonly client: Client,
    private readonly owned: boolean,
  ) {
    if (!owned || isCluster(client)) return
    let refused: object | undefined
    client.on('error', (error: Error & { command?: { name: string } }) => {
      if (refused && refused === client.stream) return
      this.trouble = plainError(error)
      // If SELECT fails, ioredis would carry on in database 0, which may belong to another app.
      if (error.command?.name === 'select') refused = client.stream.destroy()
    })
    // ioredis would wait forever for a server that accepts the connection but never replies.
    client.on('connect', () => {
      const { stream } = client
      const giveUp = () =>
        stream === client.stream && client.status === 'connect' && stream.destroy()
      setTimeout(giveUp, HANDSHAKE_MS).unref()
    })
  }

  get state(): 'connecting' | 'ready' | 'disconnected' | 'closed' {
    if (this.#closed) return 'closed'
    if (this.client.status === 'ready') return 'ready'
    return this.#started ? 'disconnected' : 'connecting'
  }

  /** The current socket. ioredis swaps it without a `close` event in a maintenance handoff. */
  get socket(): object | undefined {
    return isCluster(this.client) ? undefined : this.client.stream
  }

  on(event: 'ready' | 'close' | 'end' | '-node' | 'node error', listener: () => void): void {
    this.client.on(event, listener)
    this.#unlisten.push(() => this.client.off(event, listener))
  }

  async send<T>(command: (client: Client) => Promise<T>): Promise<T> {
    if (!this.#started && !this.#closed) await (this.#first ??= this.#connect())
    if (this.state !== 'ready') throw this.trouble ?? new Error(`the connection is ${this.state}`)
    this.trouble = undefined
    try {
      return await command(this.client)
    } catch (error) {
      throw plainError(error)
    }
  }

  /**
   * Reads from the primary, because a replica may not yet have what another process just stored.
   */
  read(key: string): Promise<Buffer | null> {
    return this.send((client) =>
      isCluster(client) && client.options.scaleReads !== 'master'
        ? (client.callBuffer('eval', GET_ON_PRIMARY, 1, key) as Promise<Buffer | null>)
        : client.getBuffer(key),
    )
  }

  run<T>({ sha, source }: Script, keys: readonly string[], args: (string | number)[]): Promise<T> {
    // Pass one array, which ioredis flattens. Spreading this many arguments could overflow the
    // stack.
    const all = [...keys, ...args] as string[]
    return this.send((client) =>
      client.evalsha(sha, keys.length, all).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error
        return client.eval(source, keys.length, all)
      }),
    ) as Promise<T>
  }

  /** Destroys a socket that has gone silent, which makes the client reconnect. */
  reconnect(): void {
    const { client } = this
    if (this.owned && !isCluster(client) && client.status === 'ready') client.stream.destroy()
  }

  close(): void {
    this.#closed = true
    for (const unlisten of this.#unlisten.splice(0)) unlisten()
    if (this.owned) this.client.disconnect()
  }

  /**
   * Waits for the first connection attempt only. After that, commands fail fast while disconnected.
   */
  async #connect(): Promise<void> {
    const { client } = this
    if (client.status === 'wait') client.connect().catch(() => {})
    if (client.status === 'connecting' || client.status === 'connect') {
      await new Promise<void>((resolve) => {
        for (const event of ['ready', 'close', 'end'] as const) this.on(event, resolve)
        this.#unlisten.push(resolve)
      })
    }
    this.#started = true
  }
}
