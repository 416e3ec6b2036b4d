import { systemClock } from '../../src/time/system-clock.js'
import {
  type Argument,
  type Client,
  type Command,
  plainError,
  replyCode,
} from './clients/client.js'
import type { Script } from './scripts/script.js'

const POLL_MS = 5
// Clients try again at least every two seconds, so one that is silent for longer has given up.
const SILENCE_MS = 3000

export const pause = (ms: number) => new Promise<void>((resolve) => systemClock.after(ms, resolve))

/** Sends commands only while the client is ready, so they never pile up in its offline queue. */
export class Commands {
  /** The error that explains why the connection is down, if known. */
  trouble: Error | undefined
  onReady = () => {}
  /** Sends what has been held back and must reach Redis before any other command. */
  beforeSend = () => {}
  onPublishFailed: (error: unknown) => void = () => {}
  /** The client as it was given, which further connections are copied from. */
  readonly model: Promise<Client>
  #client: Client | undefined
  #closed = false
  #started = false
  /** An attempt to connect has failed since the client was last ready, and none is under way. */
  #isRefused = false
  /** When the client last connected or tried to. */
  #activeAt = Infinity
  #polling: Promise<void> | undefined
  #unwatch: (() => void) | undefined
  /** The scripts that the server is known to have, so that none costs a second round trip. */
  readonly #loaded = new Set<Script>()

  constructor(given: Client | Promise<Client>) {
    this.model = Promise.resolve(given)
    if (!(given instanceof Promise)) this.#client = given
    this.model.then(
      (client) => (this.#client ??= client),
      (error: unknown) => {
        this.trouble = plainError(error)
        this.#started = this.#isRefused = true
      },
    )
  }

  get state(): 'connecting' | 'ready' | 'disconnected' | 'closed' {
    if (this.#closed) return 'closed'
    if (this.#client?.isReady) return 'ready'
    return this.#started ? 'disconnected' : 'connecting'
  }

  /** Waits for the first connection attempt only. After that, it fails fast while disconnected. */
  async send<T>(work: (client: Client) => Promise<T>): Promise<T> {
    this.beforeSend()
    if (!this.#started) await this.#connected()
    const client = this.#client
    if (!client || this.state !== 'ready')
      throw this.trouble ?? new Error(`the connection is ${this.state}`)
    this.trouble = undefined
    try {
      return await work(client)
    } catch (error) {
      const plain = plainError(error)
      // This follows a failover. A new connection to the same host name reaches the new primary.
      if (plain.message.startsWith('READONLY') && client === this.#client) this.reconnect()
      throw plain
    }
  }

  /**
   * For work whose failure would open the breaker. A connection that was merely closed says nothing
   * about the server, so this waits for the next attempt to connect, and tries once more.
   */
  async insist<T>(work: () => Promise<T>): Promise<T> {
    const isSilent = systemClock.monotonic() - this.#activeAt > SILENCE_MS
    if (this.state === 'disconnected' && isSilent) this.reconnect()
    if (this.state !== 'ready') await this.#connected()
    if (this.state !== 'ready') return work()
    try {
      return await work()
    } catch (error) {
      if (replyCode((error as Error).message)) throw error
      await pause(POLL_MS)
      await this.#connected()
      return work()
    }
  }

  /** Sends a command whose first argument is a key. */
  onKey(name: string, key: string, ...args: Argument[]): Promise<unknown> {
    return this.send((client) => client.call([name, client.key(key), ...args], client.key(key)))
  }

  /** Reads from the primary, because a replica may not yet have what another process just stored. */
  readBytes(name: string, key: string, ...args: Argument[]): Promise<Buffer | null> {
    return this.send((client) =>
      client.readBytes([name, client.key(key), ...args], client.key(key)),
    )
  }

  async publish(channel: string, message: string): Promise<void> {
    await this.send((client) => client.call(['publish', channel, message]))
  }

  /** With `asBytes`, the texts in the reply are buffers. */
  async run<T>(
    script: Script,
    keys: readonly string[],
    args: Argument[],
    asBytes = false,
  ): Promise<T> {
    const [unsent, result] = (await this.send((client) => {
      const names = keys.map((key) => client.key(key))
      const call = (...start: Command) =>
        client.call([...start, names.length, ...names, ...args], names[0], asBytes)
      if (!this.#loaded.has(script)) {
        this.#loaded.add(script)
        return call('eval', script.source)
      }
      return call('evalsha', script.sha).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error
        return call('eval', script.source)
      })
    })) as [string[], T]
    for (let at = 0; at < unsent.length; at += 2)
      this.publish(unsent[at] ?? '', unsent[at + 1] ?? '').catch(this.onPublishFailed)
    return result
  }

  /** Writes the commands that the client has collected, without waiting for the next turn. */
  flush(): void {
    this.#client?.flush?.()
  }

  /** Moves to a new connection. A client that belongs to the user is left as it is. */
  reconnect(): void {
    const old = this.#client
    if (this.#closed || !old) return
    this.#use(old.duplicate())
    old.close()
  }

  close(): void {
    this.#closed = true
    this.#unwatch?.()
    this.#client?.close()
  }

  #use(client: Client): void {
    this.#unwatch?.()
    this.#client = client
    this.#isRefused = false
    this.#activeAt = systemClock.monotonic()
    let wasReady = client.isReady
    this.#unwatch = client.watch({
      opening: () => (this.#isRefused = false),
      ready: () => {
        wasReady = true
        this.#isRefused = false
        this.onReady()
      },
      lost: () => {
        this.#activeAt = systemClock.monotonic()
        this.#loaded.clear()
        this.#isRefused = !wasReady
        wasReady = false
      },
      // The first error of a connection is its cause. Later ones come from closing it.
      failed: (error) => {
        const plain = plainError(error)
        const isEcho = replyCode(this.trouble?.message ?? '') && !replyCode(plain.message)
        if (!isEcho || this.#isRefused) this.trouble = plain
      },
    })
    if (!client.open()) this.reconnect()
  }

  /** Resolves once the client is ready, or an attempt to connect has failed. */
  async #connected(): Promise<void> {
    if (!this.#client) await this.model.catch(() => {})
    if (this.#client && !this.#unwatch && !this.#closed) this.#use(this.#client)
    while (!this.#closed && !this.#isRefused && this.state !== 'ready') await this.#change()
    this.#started = true
  }

  /** Not every client tells when it becomes ready, so all who wait share one poll. */
  #change(): Promise<void> {
    return (this.#polling ??= pause(POLL_MS).then(() => (this.#polling = undefined)))
  }
}
