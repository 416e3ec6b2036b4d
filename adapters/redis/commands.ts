import type { Cluster, Redis } from 'ioredis'
import type { Script } from './scripts.js'

export type Client = Redis | Cluster

const HANDSHAKE_MS = 2000
// ioredis sends no script to a replica.
const GET_ON_PRIMARY = "return redis.call('GET', KEYS[1])"

export const isCluster = (client: Client): client is Cluster => client.isCluster

/** ioredis puts a failed command's arguments on its error: a password, or a whole response. */
export function plainError(error: unknown): Error {
  const { message, code } = error as Partial<NodeJS.ErrnoException>
  const plain = new Error(message || code || 'the connection failed')
  // A reply of Redis's starts with its code, such as OOM.
  return Object.assign(plain, { code: code ?? /^[A-Z]{3,}(?= )/.exec(plain.message)?.[0] })
}

/** Sends commands on a client, but never into its offline queue, where they would pile up. */
export class Commands {
  /** Why the connection is down, as far as is known. */
  trouble: Error | undefined
  #closed = false
  #first: Promise<void> | undefined
  #started = false
  readonly #unlisten: (() => void)[] = []

  /** `owned`: herdless opened it, and so may close it. */
  constructor(
    readonly client: Client,
    private readonly owned: boolean,
  ) {
    if (!owned || isCluster(client)) return
    let refused: object | undefined
    client.on('error', (error: Error & { command?: { name: string } }) => {
      if (refused && refused === client.stream) return
      this.trouble = plainError(error)
      // ioredis would go on in database 0, which may be another app's.
      if (error.command?.name === 'select') refused = client.stream.destroy()
    })
    // ioredis would wait for ever on a server that accepts and then says nothing.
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

  /** It changes with no event when a server hands the client over to another. */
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

  /** From the primary, since a replica may lack what another process has just stored. */
  read(key: string): Promise<Buffer | null> {
    return this.send((client) =>
      isCluster(client) && client.options.scaleReads !== 'master'
        ? (client.callBuffer('eval', GET_ON_PRIMARY, 1, key) as Promise<Buffer | null>)
        : client.getBuffer(key),
    )
  }

  run<T>({ sha, source }: Script, keys: readonly string[], args: (string | number)[]): Promise<T> {
    // One list, which ioredis flattens: so many arguments could overflow the stack.
    const all = [...keys, ...args] as string[]
    return this.send((client) =>
      client.evalsha(sha, keys.length, all).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error
        return client.eval(source, keys.length, all)
      }),
    ) as Promise<T>
  }

  /** Drops a socket that has gone silent. The client then makes a new one. */
  reconnect(): void {
    const { client } = this
    if (this.owned && !isCluster(client) && client.status === 'ready') client.stream.destroy()
  }

  close(): void {
    this.#closed = true
    for (const unlisten of this.#unlisten.splice(0)) unlisten()
    if (this.owned) this.client.disconnect()
  }

  /** Only the first attempt is waited for. */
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
