import type { Invalidation } from '../entry/invalidation.js'
import type { PurgeBacklog } from '../fleet/coordinator.js'
import type { Fleet } from '../fleet/fleet.js'
import { runFor } from '../flight/run-context.js'
import type { CdnHealth } from '../telemetry/health.js'
import type { Reporter } from '../telemetry/reporter.js'
import { untraced } from '../telemetry/span.js'
import type { Clock } from '../time/clock.js'
import { EVERY_RESPONSE, keysToPurge } from './keys.js'
import type { CdnSettings } from './options.js'
import { PurgeQueue } from './queue.js'

/** A response that left just before an invalidation has reached the CDN after this long. */
const IN_TRANSIT_MS = 2000
const POLL_MS = 500
/** Another process takes over the keys of one that has not renewed its claim for this long. */
const CLAIM_MS = 2000
/** This ticket comes before all others, so it is always done. */
const NOTHING_TO_PURGE = 0

/** The purge that follows one invalidation. */
export interface Purge {
  readonly isDone: boolean
  /** Resolves to false if a call fails or it takes too long. The purge is still made then. */
  outcome(): Promise<boolean>
}

/**
 * Purges the CDN twice for each invalidation: as soon as it is confirmed, and again once no response
 * from before it can still be on its way. Where processes share a backlog, the second purge is written
 * to it together with the invalidation, so that any of them can make it.
 */
export class Cdn {
  readonly #queue: PurgeQueue
  readonly #repeatAfter: number
  readonly #backlog: PurgeBacklog | undefined
  /** The second purges that this process has to make itself, by the half second they are due in. */
  readonly #repeats = new Map<number, Set<string>>()
  readonly #unconfirmed = new Set<Promise<unknown>>()
  #sharedSize = 0
  #claim: { readonly names: readonly string[]; readonly ticket: number } | undefined
  #turns = 0
  #cancelPoll: (() => void) | undefined
  #isClosed = false

  constructor(
    settings: CdnSettings,
    private readonly clock: Clock,
    private readonly reporter: Reporter,
    private readonly fleet: Fleet | undefined,
  ) {
    this.#queue = new PurgeQueue(
      settings,
      clock,
      reporter,
      (ms) => fleet && this.#takeTurn(fleet, ms),
    )
    // A process that has not heard of an invalidation within its lease offers the CDN nothing.
    this.#repeatAfter = IN_TRANSIT_MS + (fleet?.coordinator.lease ?? 0)
    this.#backlog = fleet?.coordinator.purges
    this.#pollLater()
  }

  get health(): CdnHealth {
    let queued = this.#queue.size + this.#unconfirmed.size + this.#sharedSize
    for (const keys of this.#repeats.values()) queued += keys.size
    return { queued, isFailing: this.#queue.isFailing }
  }

  /** This process has made an invalidation. */
  follow(invalidation: Invalidation, confirmed: boolean | Promise<boolean>): Purge {
    const queue = this.#queue
    let ticket = Infinity
    const queued = Promise.resolve(confirmed).then((isConfirmed) => {
      const keys = keysToPurge(invalidation, queue.limit)
      ticket = keys.length > 0 ? this.#add(keys) : NOTHING_TO_PURGE
      if (keys.length > 0 && !(isConfirmed && this.#backlog)) this.#repeatHere(keys)
      this.#unconfirmed.delete(queued)
    })
    this.#unconfirmed.add(queued)
    return {
      get isDone() {
        return queue.isDone(ticket)
      },
      outcome: () => queued.then(() => queue.outcomeOf(ticket)),
    }
  }

  /**
   * For an invalidation that is going into the fleet's log, or that came from a process with no `cdn`.
   * It is purged once every process has had time to hear of it.
   */
  repeat(invalidation: Invalidation): void {
    const { limit } = this.#queue
    const keys = keysToPurge(invalidation, limit)
    if (keys.length === 0) return
    const backlog = this.#backlog
    if (!backlog) return this.#repeatHere(keys)
    const added = this.#ask(() => backlog.add(keys, this.#repeatAfter, limit, EVERY_RESPONSE))
    this.#unconfirmed.add(added)
    void added.then((size) => {
      this.#unconfirmed.delete(added)
      if (size === undefined) this.#repeatHere(keys)
      else this.#sharedSize = size
    })
  }

  /** Sends what is queued. The second purges that were not due yet go now, since nobody else has them. */
  async close(): Promise<void> {
    this.#isClosed = true
    this.#cancelPoll?.()
    while (this.#unconfirmed.size > 0) await Promise.all(this.#unconfirmed)
    const keys = [...this.#repeats.values()].flatMap((some) => [...some])
    this.#repeats.clear()
    const isSent = await this.#queue.close(keys)
    if (!isSent && !(this.#backlog && (await this.#handOver(this.#backlog))))
      this.reporter.emit('invalidation.lost', { tier: 'cdn' })
  }

  async #handOver(backlog: PurgeBacklog): Promise<boolean> {
    const { keys, limit } = this.#queue
    return (await this.#ask(() => backlog.add(keys, 0, limit, EVERY_RESPONSE))) !== undefined
  }

  /** The calls outlast the run that caused them, and are no part of it. */
  #add(keys: readonly string[]): number {
    return runFor(undefined, () => this.#queue.add(keys))
  }

  #repeatHere(keys: readonly string[]): void {
    const now = this.clock.monotonic()
    const due = Math.ceil((now + this.#repeatAfter) / POLL_MS) * POLL_MS
    const known = this.#repeats.get(due)
    const own = known ?? new Set<string>()
    for (const key of own.size > this.#queue.limit ? [EVERY_RESPONSE] : keys) own.add(key)
    if (known) return
    this.#repeats.set(due, own)
    this.clock.after(due - now, () => this.#repeats.delete(due) && this.#add([...own]))
  }

  /** Gives undefined if the store cannot be reached. A trace for each poll would be noise. */
  async #ask<T>(work: () => Promise<T>): Promise<T | undefined> {
    const tier = this.fleet?.tier
    if (tier?.state !== 'closed') return undefined
    return untraced(() => tier.breaker.run(work)).catch((error: unknown) => {
      tier.report('purge', error)
      return undefined
    })
  }

  /** The turn is a lock that is left to expire. */
  async #takeTurn({ coordinator, id }: Fleet, ms: number): Promise<void> {
    const owner = `${id}:${++this.#turns}`
    const lock = () => coordinator.lock('cdn', owner, Math.ceil(ms))
    while (((await this.#ask(lock)) ?? owner) !== owner)
      await new Promise<void>((resolve) => coordinator.clock.after(Math.random() * ms, resolve))
  }

  #pollLater(): void {
    const backlog = this.#backlog
    if (!backlog || this.#isClosed) return
    const poll = () => void this.#poll(backlog).then(() => this.#pollLater())
    this.#cancelPoll = this.fleet?.coordinator.clock.after(POLL_MS, poll)
  }

  async #poll(backlog: PurgeBacklog): Promise<void> {
    const { names = [], ticket = 0 } = this.#claim ?? {}
    const isDone = this.#queue.isDone(ticket)
    const reply = await this.#ask(() => backlog.claim(names, isDone, CLAIM_MS))
    if (!reply) return
    this.#sharedSize = reply.size
    if (!isDone) return
    const { due } = reply
    const keys = due.map(({ key }) => key)
    this.#claim =
      due.length > 0 ? { names: due.map(({ name }) => name), ticket: this.#add(keys) } : undefined
  }
}
