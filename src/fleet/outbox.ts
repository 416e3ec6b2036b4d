import type { Invalidation } from '../entry/invalidation.js'
import { InvalidationBatch } from './invalidation-batch.js'
import type { Coordinator, InvalidationRecord, AppendResult } from './coordinator.js'
import type { Lease } from './lease.js'

const BATCH_MS = 50
const BATCH_SIZE = 256

/**
 * Holds this process's invalidations from when they apply locally until the coordinator has them.
 */
export class Outbox {
  readonly #backlog: InvalidationBatch
  readonly #underWay = new Map<InvalidationBatch, Promise<unknown>>()
  #cancelBatch: (() => void) | undefined

  constructor(
    private readonly coordinator: Coordinator,
    private readonly lease: Lease,
    private readonly sign: (piece: Invalidation, awaited: boolean) => InvalidationRecord,
  ) {
    this.#backlog = this.#newBacklog()
  }

  get queued(): number {
    return this.#backlog.size
  }

  /** Sends an invalidation now. If that fails, queues it and resolves to undefined. */
  async send(invalidation: Invalidation): Promise<AppendResult[] | undefined> {
    if (!this.lease.up) return void this.#backlog.add(invalidation)
    return this.#transmit(this.#newBacklog().add(invalidation).take(), true).catch(() => undefined)
  }

  sendSoon(invalidation: Invalidation): void {
    const flush = () => void (this.lease.up && this.flush().catch(() => {}))
    if (this.#backlog.add(invalidation).size >= BATCH_SIZE) return flush()
    this.#cancelBatch ??= this.coordinator.clock.after(BATCH_MS, () => {
      this.#cancelBatch = undefined
      flush()
    })
  }

  /** Sends all queued invalidations. If that fails, queues them again and rejects. */
  async flush(): Promise<void> {
    if (this.#backlog.size > 0) await this.#transmit(this.#backlog.take(), false)
  }

  /**
   * Delivers any pending invalidation that might cover `tags`. Until the coordinator has it, the
   * coordinator would report the old entry as valid, and would later invalidate the new one.
   * Resolves to false if the coordinator is unreachable.
   */
  async clearFor(tags: readonly string[]): Promise<boolean> {
    if (this.lease.up && this.#backlog.touches(tags)) this.flush().catch(() => {})
    for (const [sent, done] of [...this.#underWay]) if (sent.touches(tags)) await done
    return this.lease.up
  }

  /**
   * Makes a last attempt to send, even if the breaker is open. Resolves to true if nothing is left.
   */
  async close(): Promise<boolean> {
    this.#cancelBatch?.()
    await Promise.all(this.#underWay.values())
    await this.flush().catch(() => {})
    return this.queued === 0
  }

  #transmit(pieces: Invalidation[], awaited: boolean): Promise<AppendResult[]> {
    const sent = pieces.reduce((all, piece) => all.add(piece), this.#newBacklog())
    const receipts = this.#append(pieces, awaited)
    const done = () => this.#underWay.delete(sent)
    this.#underWay.set(sent, receipts.then(done, done))
    return receipts
  }

  async #append(pieces: Invalidation[], awaited: boolean): Promise<AppendResult[]> {
    const { lease, coordinator } = this
    try {
      // A process that has just started has to connect first.
      if (!lease.joined) await lease.sync()
      const append = (piece: Invalidation) => coordinator.append(this.sign(piece, awaited))
      const all = () => lease.breaker.timed(() => Promise.all(pieces.map(append)))
      return await lease.tier.observe('append', all)
    } catch (error) {
      // Some may have arrived, but sending an invalidation twice costs only a cache miss.
      for (const piece of pieces) this.#backlog.add(piece)
      lease.fail('invalidate', error)
      throw error
    }
  }

  #newBacklog(): InvalidationBatch {
    return new InvalidationBatch(this.coordinator.queueLimit)
  }
}
