import { setTimeout as sleep } from 'node:timers/promises'
import type { Listener } from '../../src/fleet/coordinator.js'
import { parseMessage } from '../../src/fleet/messages.js'
import type { Connection } from '../../src/telemetry/health.js'
import { systemClock } from '../../src/time/system-clock.js'
import type { Backend } from './coordinator.js'
import type { Records } from './records.js'
import { Table } from './table.js'

const POLL_MS = 20
const BUSY_MS = 2000

const isBusy = (error: unknown) =>
  String((error as { code?: unknown }).code).startsWith('SQLITE_BUSY')

function recordsIn(table: Table): Records {
  return {
    now: Date.now(),
    get<T>(key: string) {
      const bytes = table.get(key)
      return bytes && (JSON.parse(bytes.toString()) as T)
    },
    set: (key, value, ttlMs) => table.set(key, Buffer.from(JSON.stringify(value)), ttlMs),
    extend: (key, ttlMs) => table.extend(key, ttlMs),
    delete: (key) => table.delete(key),
    publish: (message, member) => table.publish(JSON.stringify(message), member),
  }
}

/**
 * The SQLite file that processes share. It is opened on first use, retried while it is busy, and
 * polled for messages.
 */
export class File implements Backend {
  readonly clock = systemClock
  connection: Connection = 'connecting'
  #table: Table | undefined
  #heardUpTo = 0
  #cancelPoll = () => {}

  constructor(
    private readonly path: string,
    private readonly maxBytes: number,
  ) {}

  async use<T>(work: (table: Table) => T): Promise<T> {
    const giveUpAt = this.clock.monotonic() + BUSY_MS
    for (;;) {
      try {
        return work(this.#open())
      } catch (error) {
        if (!isBusy(error) || this.clock.monotonic() > giveUpAt) throw error
        await sleep(1 + Math.random() * 4)
      }
    }
  }

  transact<T>(mode: 'read' | 'write' | 'durable', work: (records: Records) => T): Promise<T> {
    return this.use((table) => table.transact(mode, () => work(recordsIn(table))))
  }

  listen(member: string, listener: Listener): void {
    this.#cancelPoll = this.clock.after(POLL_MS, () => {
      this.listen(member, listener)
      try {
        for (const message of this.#table?.messagesAfter(this.#heardUpTo) ?? []) {
          this.#heardUpTo = message.id
          if ((message.member ?? member) === member) listener.heard(parseMessage(message.body))
        }
      } catch {
        // Safe to ignore: messages only save waiting, and the next lease renewal reports a broken
        // file.
      }
    })
  }

  close(): void {
    this.connection = 'closed'
    this.#cancelPoll()
    this.#table?.close()
  }

  #open(): Table {
    if (this.connection === 'closed') throw new Error('the store is closed')
    if (this.#table) return this.#table
    this.connection = 'disconnected'
    this.#table = new Table(this.path, this.maxBytes)
    this.connection = 'ready'
    this.#heardUpTo = this.#table.lastMessage
    return this.#table
  }
}
