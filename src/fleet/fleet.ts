import { randomBytes } from 'node:crypto'
import type { Position } from '../entry/codec.js'
import { type Entry, soften, ttlOf } from '../entry/entry.js'
import {
  EVERYTHING,
  type Invalidation,
  type Origin,
  patternTest,
  sizeOf,
} from '../entry/invalidation.js'
import type { Flight } from '../flight/flight.js'
import type { EntryValidator } from '../store/entry-validator.js'
import type { Tier } from '../store/tier.js'
import { Deadline } from '../time/deadline.js'
import { Acks } from './acks.js'
import { BoardAcks } from './board.js'
import {
  COORDINATOR,
  type Coordinator,
  FLEET,
  type InvalidationRecord,
  type Message,
  type ValidityCheck,
} from './coordinator.js'
import { SingleTripAccess } from './single-trip-access.js'
import { Lease } from './lease.js'
import { Locks } from './locks.js'
import { CHUNK_SIZE, Outbox } from './outbox.js'
import { PeerQuery } from './peer-query.js'

/** The fleet's callbacks into the engine of this process. */
export interface FleetHost {
  now(): number
  monotonic(): number
  /** The name of a key's entry and lock in the store. */
  storedName(key: string): string
  /** Applies an invalidation in this process only. */
  record(invalidation: Invalidation & Pick<InvalidationRecord, 'by' | 'isPurged'>, at: number): void
  /** An invalidation is about to go into the log. True if this process purges a CDN of it. */
  sending(invalidation: Invalidation): boolean
  /** Keeps what this process holds for stale-if-error only. */
  doubt(): void
  wasInvalidated(flight: Flight<unknown>): boolean
  /** Drops the local copy of `key`, because another process has stored a newer entry. */
  forget(key: string): void
}

/** The properties that make a store coordinate the processes that use it. */
export const coordinatedBy = (coordinator: Coordinator) => ({
  [COORDINATOR]: coordinator,
  [FLEET]: Fleet,
})

/**
 * This process's membership in the group of processes that share a coordinator. See
 * docs/internals/architecture.md for the protocol.
 */
export class Fleet implements EntryValidator {
  readonly lease: Lease
  readonly locks: Locks
  readonly outbox: Outbox
  readonly peers: PeerQuery
  readonly direct: SingleTripAccess | undefined
  readonly #board: BoardAcks | undefined
  readonly id = randomBytes(9).toString('base64url')
  readonly #acks: Acks
  readonly #confirming = new Set<Promise<boolean>>()

  constructor(
    readonly coordinator: Coordinator,
    readonly tier: Tier,
    private readonly host: FleetHost,
  ) {
    this.lease = new Lease(coordinator, tier, {
      apply: (lines, position) => this.#apply(lines, position),
      // The processes that were there before this one have purged the CDN.
      missed: (isJoining) =>
        host.record({ ...EVERYTHING, ...(isJoining && { isPurged: true }) }, host.now()),
      doubted: () => host.doubt(),
      clockWentBack: () => {
        host.record(EVERYTHING, host.now())
        this.outbox.sendSoon(EVERYTHING)
      },
      monotonic: () => host.monotonic(),
      replay: (timeout) => this.outbox.flush(timeout),
    })
    this.outbox = new Outbox(coordinator, this.lease, (piece, awaited) => {
      const byBoard = (awaited && this.#board?.isInUse) || undefined
      const [at, isPurged] = [Math.round(host.now() + this.skew), host.sending(piece) || undefined]
      return { ...piece, from: this.id, at, awaited, byBoard, isPurged }
    })
    this.locks = new Locks(coordinator, tier, this.id, host)
    this.peers = new PeerQuery(coordinator, tier, this.id)
    this.#acks = new Acks(coordinator.clock)
    const { shortcuts, board } = coordinator
    this.direct = shortcuts?.serve(tier.store)
      ? new SingleTripAccess(tier, shortcuts, this, () => host.now())
      : undefined
    this.#board =
      board &&
      new BoardAcks(board, coordinator.clock, this.#acks, (...to) => this.#acknowledge(...to))
    coordinator.join(this.id, {
      heard: (message) => this.#heard(message),
      connected: () => {
        void this.lease.sync()
        this.#probe()
      },
      failed: (operation, error) => tier.report(operation, error),
    })
    void this.lease.sync()
  }

  get reachable(): boolean {
    return this.lease.up
  }

  get skew(): number {
    return this.lease.skew
  }

  /**
   * Sends an invalidation that was already applied locally to the other processes. Resolves to true
   * once none of them can serve the old data.
   */
  invalidate(invalidation: Invalidation, by?: Origin): Promise<boolean> {
    const { clock, lease } = this.coordinator
    const deadline = new Deadline(clock, this.tier.breaker.settings.timeout + lease)
    deadline.extend(Math.floor(sizeOf(invalidation) / CHUNK_SIZE) * this.lease.timeout)
    const confirmed = this.#confirm(invalidation, deadline, by)
    this.#confirming.add(confirmed)
    void confirmed.then(() => this.#confirming.delete(confirmed))
    return deadline.race(confirmed, () => false)
  }

  /**
   * Returns the log position to store an entry under. The caller must check the entry again
   * afterwards. By then the local log has every record up to that position, so an invalidation made
   * while the handler ran cannot be missed.
   */
  async commit(entry: Entry): Promise<Position | undefined> {
    if (!(await this.outbox.clearFor(entry.tags))) return undefined
    const ttl = ttlOf(entry, this.host.now())
    const position = await this.tier.call('commit', () => this.coordinator.track(entry.tags, ttl))
    // No position may mean that the epoch has ended. Renewing the lease starts the next one.
    if (!position) await this.lease.sync()
    return position && (await this.lease.reach(position)) ? position : undefined
  }

  async validate(entry: Entry, position: Position): Promise<boolean> {
    if (!(await this.outbox.clearFor(entry.tags))) return false
    const validity = await this.tier.call('check', () => this.coordinator.check(entry, position))
    return this.accept(entry, validity)
  }

  /** Applies the coordinator's verdict, which may only soften the entry. */
  accept(entry: Entry, validity: ValidityCheck | undefined): boolean {
    if (!validity?.valid) return false
    if (validity.softenedAt !== undefined) soften(entry, validity.softenedAt - this.skew)
    for (const { patterns, soft, at } of validity.patterns) {
      if (!patterns.some((pattern) => patternTest(pattern)(entry))) continue
      if (!soft) return false
      soften(entry, at - this.skew)
    }
    return true
  }

  horizon(): Position | undefined {
    const { applied } = this.lease.log
    const { lastSent = applied, isEmpty } = this.outbox
    if (!applied || !isEmpty || !this.lease.leased || lastSent?.epoch !== applied.epoch) return
    return lastSent.counter > applied.counter ? lastSent : applied
  }

  announceReplaced(key: string): void {
    if (this.lease.up) this.#tell({ kind: 'replaced', from: this.id, key })
  }

  /** Leaves the fleet. Resolves to true if every invalidation reached the coordinator. */
  async close(): Promise<boolean> {
    const [sent] = await Promise.all([this.outbox.close(), this.locks.close(), ...this.#confirming])
    await this.lease.leave()
    return sent
  }

  async #confirm(invalidation: Invalidation, deadline: Deadline, by?: Origin): Promise<boolean> {
    const { lease, outbox, coordinator } = this
    let receipts = await outbox.send(invalidation, by)
    if (!receipts && lease.justWoke) {
      deadline.extend(coordinator.lease)
      await lease.recover()
      if (lease.up) receipts = await outbox.send(invalidation, by)
    }
    if (!receipts) {
      lease.breaker.hurry()
      return false
    }
    // Another process may have been given a longer lease than this one.
    const longest = Math.max(0, ...(receipts.at(-1)?.leases.map(([, ms]) => ms) ?? []))
    deadline.extend(Math.max(0, longest - coordinator.lease))
    const confirmed = Promise.all(receipts.map((receipt) => this.#acks.all(receipt)))
    for (const last of receipts.slice(-1)) void this.#board?.follow(last, confirmed)
    await confirmed
    return true
  }

  #apply(lines: readonly InvalidationRecord[], position: Position): void {
    const senders = new Map<string, boolean>()
    for (const line of lines) {
      if (line.from === this.id) continue
      this.host.record(line, line.at - this.skew)
      if (line.awaited)
        senders.set(line.from, line.byBoard === true && senders.get(line.from) !== false)
    }
    for (const [sender, byBoard] of senders) {
      if (byBoard && this.#board) this.#board.applied(sender, position)
      else this.#acknowledge(sender, position)
    }
  }

  #acknowledge(sender: string, position: Position): void {
    this.#tell({ kind: 'applied', from: this.id, position }, sender)
  }

  #heard(message: Message): void {
    this.#probe()
    switch (message.kind) {
      case 'line':
        return this.lease.receive(message.line, message.position)
      case 'applied':
        return this.#acks.applied(message.from, message.position)
      case 'left':
        return this.#acks.left(message.from)
      case 'unlocked':
        return this.locks.unlocked(message.name, message)
      case 'question':
      case 'answer':
        return this.peers.heard(message)
      case 'replaced':
        if (message.from !== this.id) this.host.forget(message.key)
    }
  }

  #tell(message: Message, member?: string): void {
    this.coordinator.tell(message, member).catch(() => {})
  }

  /**
   * Probes early on any sign that the store is back. Until this process reconnects, the others do
   * not know about the invalidations it has queued.
   */
  #probe(): void {
    this.lease.breaker.hurry()
    this.tier.breaker.hurry()
  }
}
