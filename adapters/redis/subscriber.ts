import { type Client, isCluster, plainError } from './commands.js'

export const retryDelay = (attempt: number) => Math.min(50 * attempt, 1000) + Math.random() * 50

// The connection counts as dead only when both limits are passed, so a slow one is not dropped.
const MAX_UNHEARD = 6
const MAX_SILENCE_MS = 3000

interface SubscriberEvents {
  message(text: string): void
  subscribed(): void
  failed(error: Error): void
}

/** A second Redis connection, used only for subscriptions. */
export class Subscriber {
  state: 'connecting' | 'listening' | 'lost' = 'connecting'
  #client: Client
  #unheard = 0
  #heardAt = performance.now()

  constructor(
    private readonly model: Client,
    private readonly channels: readonly string[],
    private readonly audience: SubscriberEvents,
  ) {
    this.#client = this.#open()
  }

  /**
   * Called after a heartbeat was published to this process. A socket can die without an error, so
   * this reconnects if too many heartbeats fail to arrive.
   */
  expectMessage(): void {
    if (++this.#unheard <= MAX_UNHEARD || performance.now() - this.#heardAt < MAX_SILENCE_MS) return
    this.close()
    this.state = 'lost'
    this.#heard()
    this.#client = this.#open()
  }

  close(): void {
    const client = this.#client
    client.removeAllListeners('ready').removeAllListeners('message').removeAllListeners('error')
    client.on('error', () => {}).disconnect()
  }

  #heard(): void {
    this.#unheard = 0
    this.#heardAt = performance.now()
  }

  #open(): Client {
    const { model } = this
    const options = { lazyConnect: false, enableOfflineQueue: true }
    const own = { autoResubscribe: false, retryStrategy: retryDelay, disconnectTimeout: 100 }
    const client = isCluster(model)
      ? model.duplicate([], { ...options, clusterRetryStrategy: retryDelay })
      : model.duplicate({ ...options, ...own })
    const lost = () => {
      if (client === this.#client) this.state = 'lost'
    }
    const failed = (error: unknown) => {
      // Report once for each outage, not for every reconnection attempt.
      if (client === this.#client && this.state !== 'lost') this.audience.failed(plainError(error))
      lost()
    }
    client.on('error', failed).on('close', lost)
    client.on('ready', () => {
      client.subscribe(...this.channels).then(() => {
        this.state = 'listening'
        this.audience.subscribed()
      }, failed)
    })
    client.on('message', (_: string, text: string) => {
      this.state = 'listening'
      this.#heard()
      if (text) this.audience.message(text)
    })
    return client
  }
}
