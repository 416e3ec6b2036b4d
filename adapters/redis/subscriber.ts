import { type Audience, type Client, plainError } from './clients/client.js'

// The connection counts as dead only when both limits are passed, so a slow one is not dropped.
const MAX_UNHEARD = 6
const MAX_SILENCE_MS = 3000

/** A second Redis connection, used only for subscriptions. */
export class Subscriber {
  state: 'connecting' | 'listening' | 'lost' = 'connecting'
  #client: Client | undefined
  #unheard = 0
  #heardAt = performance.now()

  constructor(
    private readonly model: Client,
    private readonly channels: readonly string[],
    private readonly audience: Audience,
  ) {
    this.#open()
  }

  /**
   * Called after a heartbeat was published to this process. A socket can die without an error, so
   * this reconnects if too many heartbeats fail to arrive.
   */
  expectMessage(): void {
    if (++this.#unheard > MAX_UNHEARD && performance.now() - this.#heardAt >= MAX_SILENCE_MS)
      this.reconnect()
  }

  reconnect(): void {
    this.close()
    this.state = 'lost'
    this.#heard()
    this.#open()
  }

  close(): void {
    this.#client?.close()
    this.#client = undefined
  }

  #heard(): void {
    this.#unheard = 0
    this.#heardAt = performance.now()
  }

  #open(): void {
    const client = (this.#client = this.model.duplicate())
    const lost = () => {
      if (client === this.#client) this.state = 'lost'
    }
    const failed = (error: unknown) => {
      // Report once for each outage, not for every reconnection attempt.
      if (client === this.#client && this.state !== 'lost') this.audience.failed(plainError(error))
      lost()
    }
    client.watch({ ready() {}, lost, failed })
    client.subscribe(this.channels, {
      failed,
      subscribed: () => {
        if (client !== this.#client) return
        this.state = 'listening'
        this.audience.subscribed()
      },
      message: (text) => {
        if (client !== this.#client) return
        this.state = 'listening'
        this.#heard()
        if (text) this.audience.message(text)
      },
    })
    client.open()
  }
}
