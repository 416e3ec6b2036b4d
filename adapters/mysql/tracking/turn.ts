import { EventEmitter } from 'node:events'
import type { Row } from '../catalog/facts.js'
import { type Client, type Command, type Packet, runningOn } from './internals.js'
import { type Driver, question } from './questions.js'
import { Response } from './response.js'

/**
 * Any number of our queries, as one command in a connection's queue. So none of the app's can come
 * between them, and mysql2 still tells those that wait behind it of a lost connection.
 */
export class Turn extends EventEmitter implements Command {
  #begin = () => {}
  #last: Promise<unknown> = new Promise<void>((resolve) => (this.#begin = resolve))
  #asked: { command: Command; response: Response; reject(error: Error): void } | undefined
  #failure: Error | undefined
  #isOver = false

  constructor(
    private readonly driver: Driver,
    private readonly client: Client,
    private readonly heard: (flags: number) => void,
  ) {
    super()
    client.stream.once('close', this.#closed)
    driver.send(client, this)
  }

  readonly ask = (sql: string): Promise<Row[]> => {
    const answer = this.#last.then(() => this.#send(sql))
    this.#last = answer.catch(() => {})
    return answer
  }

  /** Lets the next command begin, once all that was asked has been answered. */
  async end(): Promise<void> {
    await this.#last
    this.#isOver = true
    this.client.stream.off('close', this.#closed)
    if (runningOn(this.client) === this && !this.#failure) this.client.handlePacket()
  }

  execute(packet: Packet | null | undefined, client: Client): boolean {
    const asked = this.#asked
    if (!packet) this.#begin()
    // A packet that answers nothing says that the server is about to close the connection.
    else if (asked) {
      const { command, response } = asked
      if (response.take(packet) && response.flags !== undefined) this.heard(response.flags)
      if (command.execute(packet, client)) this.#asked = undefined
    }
    return this.#isOver
  }

  /** mysql2 calls this if the connection fails. */
  onResult(cause?: unknown): void {
    this.#failure ??= new Error('its connection was lost', { cause })
    this.#asked?.reject(this.#failure)
    this.#begin()
  }

  readonly #closed = () => this.onResult()

  #send(sql: string): Promise<Row[]> {
    return new Promise((resolve, reject) => {
      if (this.#failure) return reject(this.#failure)
      const command = question(this.driver, this.client, sql, (error, rows) =>
        error ? reject(error) : resolve(rows),
      )
      this.#asked = { command, response: new Response(false, false), reject }
      command.execute(undefined, this.client)
    })
  }
}
