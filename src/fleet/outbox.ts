import type { Position } from '../entry/codec.js'
import { type Invalidation, type Origin, sizeOf } from '../entry/invalidation.js'
import { InvalidationBatch } from './invalidation-batch.js'
import type { Coordinator, InvalidationRecord, AppendResult } from './coordinator.js'
import type { Lease } from './lease.js'

const BATCH_MS = 50
const BATCH_SIZE = 256
/** How many tags and patterns are sent at once. Each chunk has a timeout of its own. */
export const CHUNK_SIZE = 512

function* chunksOf(pieces: readonly Invalidation[]): Generator<Invalidation[]> {
  let chunk: Invalidation[] = []
  let size = 0
  for (const piece of pieces) {
    chunk.push(piece)
    if ((size += sizeOf(piece)) < CHUNK_SIZE) continue
    yield chunk
    ;[chunk, size] = [[], 0]
  }
  if (chunk.length > 0) yield chunk
}

/**
 * Holds this process's invalidations from when they apply locally until the coordinator has them.
 */
export class Outbox {
  /** Where the log has the last invalidation that this process sent. */
  lastSent: Position | undefined
  #backlog = new InvalidationBatch()
  #replaying = 0
  readonly #underWay = new Map<InvalidationBatch, Promise<unknown>>()
  #cancelBatch: (() => void) | undefined

  constructor(
    private readonly coordinator: Coordinator,
    private readonly lease: Lease,
    private readonly sign: (piece: Invalidation, awaited: boolean) => InvalidationRecord,
  ) {}

  get queued(): number {
    return this.#backlog.size + this.#replaying
  }

  get isEmpty(): boolean {
    return this.#backlog.size + this.#underWay.size === 0
  }

  /** What the coordinator may not have yet. */
  get unsent(): readonly InvalidationBatch[] {
    return this.isEmpty ? [] : [this.#backlog, ...this.#underWay.keys()]
  }

  /** Sends an invalidation now. If that fails, queues it and resolves to undefined. */
  async send(invalidation: Invalidation, by?: Origin): Promise<AppendResult[] | undefined> {
    if (!this.lease.up) return void this.#queue([invalidation])
    const batch = new InvalidationBatch().add(invalidation)
    return this.#transmit(batch, true, undefined, by).catch(() => undefined)
  }

  sendSoon(invalidation: Invalidation): void {
    const flush = () => void (this.lease.up && this.flush().catch(() => {}))
    this.#queue([invalidation])
    if (this.#backlog.size >= BATCH_SIZE) return flush()
    this.#cancelBatch ??= this.coordinator.clock.after(BATCH_MS, () => {
      this.#cancelBatch = undefined
      flush()
    })
  }

  /** Sends all queued invalidations. If that fails, queues the rest again and rejects. */
  async flush(timeout?: number): Promise<void> {
    const batch = this.#backlog
    const { size } = batch
    if (size === 0) return
    this.#backlog = new InvalidationBatch()
    this.#replaying += size
    await this.#transmit(batch, false, timeout).finally(() => (this.#replaying -= size))
  }

  /**
   * Delivers any pending invalidation that might cover `tags`. Until the coordinator has it, the
   * coordinator would report the old entry as valid, and would later invalidate the new one.
   * Resolves to false if the coordinator is unreachable.
   */
  async clearFor(tags: readonly string[]): Promise<boolean> {
    if (this.isEmpty) return this.lease.up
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
    return this.#backlog.size === 0
  }

  #queue(invalidations: readonly Invalidation[]): void {
    for (const one of invalidations) this.#backlog.add(one)
    this.#backlog.shrinkTo(this.coordinator.queueLimit)
  }

  #transmit(batch: InvalidationBatch, awaited: boolean, timeout = this.lease.timeout, by?: Origin) {
    const receipts = this.#append(batch.pieces(), awaited, timeout, by)
    const done = () => this.#underWay.delete(batch)
    this.#underWay.set(batch, receipts.then(done, done))
    return receipts
  }

  async #append(pieces: Invalidation[], awaited: boolean, timeout: number, by?: Origin) {
    const { lease, coordinator } = this
    const receipts: AppendResult[] = []
    const append = async (piece: Invalidation) => {
      const receipt = await coordinator.append({ ...this.sign(piece, awaited), by })
      const [{ position }, last] = [receipt, this.lastSent]
      if (last?.epoch !== position.epoch || last.counter < position.counter)
        this.lastSent = position
      return receipt
    }
    try {
      // A process that has just started has to connect first.
      if (!lease.joined) await lease.sync()
      for (const chunk of chunksOf(pieces)) {
        const all = () => lease.breaker.timed(() => Promise.all(chunk.map(append)), timeout)
        receipts.push(...(await lease.tier.observe('append', all)))
      }
      return receipts
    } catch (error) {
      // Some of the last chunk may have arrived, but sending those twice costs only a cache miss.
      this.#queue(pieces.slice(receipts.length))
      lease.fail('invalidate', error)
      throw error
    }
  }
}
