import memjs from 'memjs'

const REST_MS = 500

// The breaker decides when to try again. This timeout only frees a socket that has gone silent.
const OPTIONS = { retries: 1, timeout: 5, keepAlive: true, logger: { log() {} } }

/** One server's client. */
export class Connection {
  #client: memjs.Client | undefined
  #restUntil = 0
  #closed = false

  /** `address` is `host:port`, with `user:password@` before it for SASL. */
  constructor(private readonly address: string) {}

  /** What keys are spread by. A new password must not move them. */
  get name(): string {
    return this.address.slice(this.address.lastIndexOf('@') + 1)
  }

  /** It failed a moment ago. */
  get isResting(): boolean {
    return performance.now() < this.#restUntil
  }

  async send<T>(command: (client: memjs.Client) => Promise<T>): Promise<T> {
    if (this.#closed) throw new Error('the store is closed')
    const client = (this.#client ??= memjs.Client.create(this.address, OPTIONS))
    try {
      return await command(client)
    } catch (error) {
      // A refusal, such as of too large an item, leaves the connection good.
      if (!/^MemJS \w+:/.test((error as Error).message) && client === this.#client) {
        // memjs would put half a reply from the dead socket before the next one's first.
        this.#drop()
        this.#restUntil = performance.now() + REST_MS
      }
      throw error instanceof Error ? error : new Error(String(error))
    }
  }

  close(): void {
    this.#closed = true
    this.#drop()
  }

  /** Its own `close` would wait for a server that may never answer. */
  #drop(): void {
    const [server] = (this.#client?.servers ?? []) as readonly { error?(error: Error): void }[]
    this.#client = undefined
    server?.error?.(new Error('the connection was closed'))
  }
}
