// Relies on memjs's `servers` and its error texts. If they change, sockets close late.
import memjs from 'memjs'

const REST_MS = 500

// Retries are left to the circuit breaker. The timeout, in seconds, only frees a silent socket.
const OPTIONS = { retries: 1, timeout: 5, keepAlive: true, logger: { log() {} } }

/** The connection to one memcached server. */
export class Connection {
  #client: memjs.Client | undefined
  #restUntil = 0
  #closed = false

  /** `address` is `host:port`, or `user:password@host:port` for SASL. */
  constructor(private readonly address: string) {}

  /**
   * The name used to assign keys to servers. It omits credentials, so a new password moves no keys.
   */
  get name(): string {
    return this.address.slice(this.address.lastIndexOf('@') + 1)
  }

  /** True for a short time after the connection failed. */
  get isResting(): boolean {
    return performance.now() < this.#restUntil
  }

  async send<T>(command: (client: memjs.Client) => Promise<T>): Promise<T> {
    if (this.#closed) throw new Error('the store is closed')
    const client = (this.#client ??= memjs.Client.create(this.address, OPTIONS))
    try {
      return await command(client)
    } catch (error) {
      // An error reply from the server, such as for an oversized item, leaves the connection
      // usable.
      if (!/^MemJS \w+:/.test((error as Error).message) && client === this.#client) {
        // Discard the client: memjs would prepend a partial reply from the dead socket to the next
        // one.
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

  /**
   * Closes the socket through memjs's undocumented `Server#error`, because the client's own `close`
   * would wait for a server that may never answer.
   */
  #drop(): void {
    const [server] = (this.#client?.servers ?? []) as readonly { error?(error: Error): void }[]
    const client = this.#client
    this.#client = undefined
    if (server?.error) server.error(new Error('the connection was closed'))
    else client?.close()
  }
}
