import { bytesOf, type ReadVersion } from '../../entry/entry.js'
import { joinTagSets, type TagSet, tagSetOf } from '../../entry/invalidation.js'
import type { Reason } from '../../entry/reasons.js'
import type { Run } from '../../flight/flight.js'
import { knownTagSet, type RequestContext, traitsOf } from '../request/context.js'
import { HAS_CREDENTIALS, HAS_RANGE } from '../request/traits.js'
import type { FlightResult, ResponseEntry } from '../stored/response-entry.js'
import { type LookupResult, VariantSlot } from './variant-index.js'

// Time for a handler whose client left to finish all the same, before a waiter takes over.
const GRACE_MS = 1000

// These say nothing of whether the stored copy is still right.
const INDEFINITE: readonly Reason[] = ['head', 'incomplete', 'capture-limit', 'callback-error']

/** What one handler run owes the cache: to store its response, and to answer for its waiters. */
export class HandlerRun {
  readonly known: TagSet
  readonly #startedAt: number
  #cancelGrace: (() => void) | undefined

  constructor(
    readonly ctx: RequestContext,
    /** The look-up's result, with only an entry that this caller could be given. */
    readonly found: LookupResult,
    readonly readVersion: ReadVersion,
    /** The key of its flight, and of its marks. */
    readonly flightKey: string,
    /** Undefined for a request that runs alone. */
    readonly run: Run<FlightResult> | undefined,
  ) {
    ctx.headers = { ...ctx.headers }
    this.known = knownTagSet(ctx)
    this.#startedAt = ctx.mount.engine.now()
  }

  tagSetWith(tags: readonly string[]): TagSet {
    return tags.length === 0 ? this.known : joinTagSets(this.known, tagSetOf({ tags }))
  }

  /** Why a shareable response will not be stored, as far as can be told. */
  whyNotStored(
    tagSet: TagSet,
    vary: readonly string[],
    bytes: number | undefined,
  ): Reason | undefined {
    const { engine } = this.ctx.mount
    if (engine.invalidatedAt(tagSet, this.readVersion) !== Infinity) return 'invalidated'
    const misfit = bytes !== undefined && engine.sizeRefusal(bytes)
    if (misfit) return misfit
    if (vary.length === 0 && !this.found.variantIndex) return undefined
    return new VariantSlot(this.ctx, vary, this.found.variantIndex).isFull
      ? 'too-many-variants'
      : undefined
  }

  /** Stores the response if it may be, and hands it to the waiters. Says whether it stored it. */
  complete(entry: ResponseEntry, vary: readonly string[], storable: boolean): boolean {
    const { engine, hints } = this.ctx.mount
    this.#cancelGrace?.()
    const slot = new VariantSlot(this.ctx, vary, this.found.variantIndex)
    // A run that failed may not have got as far as giving its tags, so any invalidation counts.
    const invalidatedAt = storable
      ? engine.invalidatedAt(entry, this.readVersion)
      : this.readVersion.position + 1
    const stored =
      storable &&
      invalidatedAt === Infinity &&
      !slot.isFull &&
      !this.#isSuperseded(slot.key) &&
      !engine.sizeRefusal(bytesOf(slot.key, entry))
    const written = stored ? slot.store(entry, this.known) : undefined
    if (stored)
      engine.reporter.emit('cache.set', { route: entry.source.route, bytes: entry.body.length })
    if (written && this.run) this.run.flight.written = written
    if (entry.meta.askAlways) return stored
    if (storable) hints.clear(this.flightKey)
    else if (this.run?.flight.options.background) hints.backOff(this.flightKey)
    this.run?.flight.complete({ entry, names: slot.names, variant: slot.variant }, invalidatedAt)
    return stored
  }

  /** The response is for its own caller only. */
  refuse(reason: Reason, status: number): void {
    const { ctx, found } = this
    this.#cancelGrace?.()
    const signedInLate = reason === 'signed-in' && ctx.credentials === 0
    const partial = status === 206 || status === 416
    const traits = traitsOf(ctx) & (partial ? HAS_CREDENTIALS | HAS_RANGE : HAS_CREDENTIALS)
    // Neither says what another request for this key would get.
    const personal = signedInLate || reason === 'head' || status === 304
    if (!personal) ctx.mount.hints.markUnshareable(this.flightKey, traits)
    if (found.entry && !personal && !INDEFINITE.includes(reason) && isDefinite(ctx, status)) {
      void ctx.mount.engine.remove(found.key, found.entry, found.entry.source.route)
    }
    this.run?.flight.release(traits)
  }

  /** The response may be stored, but every request must ask the handler all the same. */
  release(): void {
    const traits = traitsOf(this.ctx) & HAS_CREDENTIALS
    this.ctx.mount.hints.markUnshareable(this.flightKey, traits)
    this.run?.flight.release(traits)
  }

  fail(): void {
    this.#cancelGrace?.()
    this.run?.flight.fail(this.run, traitsOf(this.ctx) & HAS_CREDENTIALS)
  }

  abandon(): void {
    this.#cancelGrace?.()
    this.run?.flight.abandon(this.run)
  }

  abandonSoon(): void {
    if (this.run)
      this.#cancelGrace = this.ctx.mount.engine.clock.after(GRACE_MS, () => this.abandon())
  }

  /** A run that nobody waits for any more must not replace what a later one stored. */
  #isSuperseded(key: string): boolean {
    const flight = this.run?.flight
    if (flight?.superseded) return true
    if (flight && !flight.ended) return false
    return (this.ctx.mount.engine.peek(key)?.createdAt ?? -Infinity) > this.#startedAt
  }
}

/** Whether a status tells what is at a URL now, rather than that this one request went wrong. */
export function isDefinite({ rule }: RequestContext, status: number): boolean {
  if (status === 401 || status === 403) return rule.user !== undefined
  return status === 404 || status === 410 || (status < 400 && status !== 206 && status !== 304)
}
