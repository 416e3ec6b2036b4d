import { randomBytes } from 'node:crypto'
import { type Entry, soften, ttlOf } from '../entry/entry.js'
import type { EntryValidator } from '../engine/remote-tiers.js'
import type { Flight } from '../flight/flight.js'
import { EVERYTHING, type Invalidation, patternTest } from '../entry/invalidation.js'
import type { Position } from '../entry/codec.js'
import { Deadline } from '../time/deadline.js'
import type { Tier } from '../store/tier.js'
import { PeerQuery } from './peer-query.js'
import { Acks } from './acks.js'
import type { Coordinator, InvalidationRecord, Message } from './coordinator.js'
import { Lease } from './lease.js'
import { Locks } from './locks.js'
import { Outbox } from './outbox.js'

/** The process's own side. */
export interface FleetHost {
  now(): number
  /** Applies an invalidation here, and nowhere else. */
  record(invalidation: Invalidation, at: number): void
  wasInvalidated(flight: Flight<unknown>): boolean
  /** Another process has stored a newer entry under `key`. */
  forget(key: string): void
}

/** One process among those that share a coordinator. See docs/architecture.md for the protocol. */
export class Fleet implements EntryValidator {
  readonly link: Lease
  readonly locks: Locks
  readonly outbox: Outbox
  readonly peers: PeerQuery
  readonly #id = randomBytes(9).toString('base64url')
  readonly #acks: Acks
  readonly #confirming = new Set<Promise<boolean>>()

  constructor(
    readonly coordinator: Coordinator,
    readonly tier: Tier,
    private readonly host: FleetHost,
  ) {
    this.link = new Lease(coordinator, tier, {
      apply: (lines, position) => this.#apply(lines, position),
      missed: () => host.record(EVERYTHING, host.now()),
      replay: () => this.outbox.flush(),
    })
    this.outbox = new Outbox(coordinator, this.link, (piece, awaited) => {
      return { ...piece, from: this.#id, at: Math.round(host.now() + this.skew), awaited }
    })
    this.locks = new Locks(coordinator, tier, this.#id, (flight) => host.wasInvalidated(flight))
    this.peers = new PeerQuery(coordinator, tier, this.#id)
    this.#acks = new Acks(coordinator.clock)
    coordinator.join(this.#id, {
      heard: (message) => this.#heard(message),
      connected: () => {
        void this.link.sync()
        this.#probe()
      },
      failed: (operation, error) => tier.report(operation, error),
    })
    void this.link.sync()
  }

  get reachable(): boolean {
    return this.link.up
  }

  get skew(): number {
    return this.link.skew
  }

  /** Tells the others of what has been applied here, and says whether they are sure to know. */
  invalidate(invalidation: Invalidation): Promise<boolean> {
    const confirmed = this.outbox.send(invalidation).then(async (receipts) => {
      await Promise.all(receipts?.map((receipt) => this.#acks.all(receipt)) ?? [])
      this.#confirming.delete(confirmed)
      return receipts !== undefined
    })
    this.#confirming.add(confirmed)
    if (this.link.joined) return confirmed
    // The wait for a first connection counts too, or a write could wait two leases.
    const { clock, lease } = this.coordinator
    return new Deadline(clock, this.tier.breaker.settings.timeout + lease).race(
      confirmed,
      () => false,
    )
  }

  /**
   * The caller checks the entry once more afterwards. By then the ledger has every line up to the
   * position, so an invalidation during the handler's run cannot hide behind it.
   */
  async commit(entry: Entry): Promise<Position | undefined> {
    if (!(await this.outbox.clearFor(entry.tags))) return undefined
    const ttl = ttlOf(entry, this.host.now())
    const position = await this.tier.call('commit', () => this.coordinator.track(entry.tags, ttl))
    // If the epoch has ended, a renewal starts the next.
    if (!position) await this.link.sync()
    return position && (await this.link.reach(position)) ? position : undefined
  }

  async validate(entry: Entry, position: Position): Promise<boolean> {
    if (!(await this.outbox.clearFor(entry.tags))) return false
    const validity = await this.tier.call('check', () =>
      this.coordinator.check(entry.tags, position),
    )
    if (!validity?.valid) return false
    if (validity.softenedAt !== undefined) soften(entry, validity.softenedAt - this.skew)
    for (const { patterns, soft, at } of validity.patterns) {
      if (!patterns.some((pattern) => patternTest(pattern)(entry))) continue
      if (!soft) return false
      soften(entry, at - this.skew)
    }
    return true
  }

  announceReplaced(key: string): void {
    this.#tell({ kind: 'replaced', from: this.#id, key })
  }

  /** Says whether every invalidation reached the coordinator. */
  async close(): Promise<boolean> {
    const [sent] = await Promise.all([this.outbox.close(), this.locks.close(), ...this.#confirming])
    await this.link.leave()
    return sent
  }

  #apply(lines: readonly InvalidationRecord[], position: Position): void {
    const senders = new Set<string>()
    for (const line of lines) {
      if (line.from === this.#id) continue
      this.host.record(line, line.at - this.skew)
      if (line.awaited) senders.add(line.from)
    }
    for (const sender of senders) this.#tell({ kind: 'applied', from: this.#id, position }, sender)
  }

  #heard(message: Message): void {
    this.#probe()
    switch (message.kind) {
      case 'line':
        return this.link.receive(message.line, message.position)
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
        if (message.from !== this.#id) this.host.forget(message.key)
    }
  }

  #tell(message: Message, member?: string): void {
    if (this.link.up) this.coordinator.tell(message, member).catch(() => {})
  }

  /** A sign of life. Until this process is back, what it has queued is unknown to the others. */
  #probe(): void {
    this.link.breaker.hurry()
    this.tier.breaker.hurry()
  }
}
