import { bytesOf, type ReadVersion } from '../../entry/entry.js'
import { joinTagSets, type TagSet, tagSetOf } from '../../entry/invalidation.js'
import type { Reason } from '../../entry/reasons.js'
import type { Attempt } from '../../flight/flight.js'
import type { RunPermit } from '../../flight/run-permit.js'
import type { Traits } from '../../flight/traits.js'
import { NO_CREDENTIALS } from '../../http/credentials.js'
import { credentialsShown } from '../../observe/identity.js'
import { Commit } from '../../read-through/commit.js'
import { isFailure } from '../../rules/rule.js'
import { within } from '../../telemetry/span.js'
import {
  copyHeaders,
  knownTagSet,
  mayMeetGuard,
  type RequestContext,
  templateTags,
} from '../match/context.js'
import { strippedUrl } from '../match/dropped-query.js'
import type { LookupResult } from '../read/find.js'
import type { FlightResult, ResponseEntry } from '../stored/response-entry.js'
import { noteDifference } from './comparison.js'
import type { Cacheability } from './judge.js'
import { noteMaker } from './samples.js'
import { VariantKey } from './variants.js'

const LATE_MS = 50

// A handler whose client left gets this long to finish all the same, before a waiter takes over.
const GRACE_MS = 1000

// A response that is refused for one of these says nothing about whether the stored copy is right.
const INDEFINITE: readonly Reason[] = [
  'head',
  'incomplete',
  'capture-limit',
  'callback-error',
  'store-if',
  'session',
  'uncommitted-read',
  'old-snapshot',
  'authorization',
  'cookie',
  'credential-header',
  'signed-in',
]

/** Stores a handler's response and settles its flight. Only the first outcome counts. */
export class ResponseCommit extends Commit<FlightResult> {
  /** The tags that were known before the handler ran. */
  readonly known: TagSet
  #state: 'active' | 'client-left' | 'settled' = 'active'
  #hasAnswered = false
  #cancelGrace: (() => void) | undefined
  #cancelStreamWait: (() => void) | undefined
  #isSlowStream = false

  constructor(
    readonly ctx: RequestContext,
    readonly found: LookupResult,
    readVersion: ReadVersion,
    flightKey: string,
    attempt: Attempt<FlightResult> | undefined,
    permit: RunPermit | undefined,
  ) {
    super(ctx.mount, flightKey, readVersion, attempt, permit)
    copyHeaders(ctx)
    this.known = knownTagSet(ctx)
  }

  get state() {
    return this.#state
  }

  /** The handler has given a head. If nobody waits for the rest, its slot is free. */
  answered(): void {
    this.#hasAnswered = true
    if (this.#state === 'settled') this.permit?.release()
  }

  /**
   * The body comes in pieces. Those cannot be passed on to the waiters, since the run may yet read who
   * its caller is, or break off. So they wait only briefly, or while a body of known length advances.
   */
  streaming(
    body: { readonly size: number } | undefined,
    hasLength: boolean,
    leader: { fallback(): ResponseEntry | undefined },
  ): void {
    const size = body?.size
    this.attempt?.markStreaming()
    const { clock } = this.env.engine
    const { streamWait } = this.ctx.rule
    const dueAt = clock.monotonic() + streamWait
    this.#cancelStreamWait = clock.after(streamWait, () => {
      if (hasLength && body?.size !== size) return this.streaming(body, hasLength, leader)
      this.#isSlowStream = !hasLength
      this.env.hints.markStreaming(this.flightKey, hasLength)
      // A late timer means that the process stood still, which says nothing about the route.
      const isOnTime = clock.monotonic() - dueAt <= LATE_MS
      if (!hasLength && isOnTime) this.ctx.mount.slowStreams.add(this.ctx)
      this.attempt?.flight.stopWaiting(leader.fallback() !== undefined)
    })
  }

  /** The handler has answered with a failure. `retryAfter` is in milliseconds. */
  backOff(retryAfter: number): void {
    if (this.found.entry && !this.found.isBorrowed)
      this.env.hints.markFailing(this.found.key, retryAfter)
  }

  /** The body broke off or outlasted `handlerTimeout`. It is too late for this caller, but not for others. */
  failedMidBody(isSlow: boolean): void {
    const { entry, isBorrowed, key } = this.found
    if (!entry || isBorrowed) return
    this.env.hints.markBroken(key)
    if (isSlow) this.env.hints.markSlow(key)
  }

  tagSetWith({ tags, aliases }: Cacheability): TagSet {
    const named = aliases ? joinTagSets(this.known, aliases) : this.known
    return tags === templateTags(this.ctx) ? named : joinTagSets(named, tagSetOf({ tags }))
  }

  /** Says why a shareable response will not be stored, as far as that can be told yet. */
  whyNotStored(tagSet: TagSet, bytes: number | undefined): Reason | undefined {
    if (this.invalidatedAt(tagSet) !== Infinity) return 'invalidated'
    return bytes === undefined ? undefined : this.env.engine.entries.sizeRefusal(bytes)
  }

  /**
   * Stores a whole response and hands it to the waiters. Returns the reason if it was not stored. With
   * an `obstacle` it is only handed over, and `status` means that it is a failure.
   */
  complete(entry: ResponseEntry, vary: readonly string[], obstacle?: Reason): Reason | undefined {
    if (!this.#settle()) return 'incomplete'
    const { telemetry } = this.ctx
    const { waiting } = this
    const { current } = telemetry
    const reason = current
      ? within(current, () => this.#share(entry, vary, obstacle))
      : this.#share(entry, vary, obstacle)
    const { status } = entry.meta
    this.permit?.release()
    telemetry.endHandler(
      entry.source,
      waiting,
      isFailure(this.ctx.rule, status) ? String(status) : undefined,
    )
    return reason
  }

  #share(entry: ResponseEntry, vary: readonly string[], obstacle: Reason | undefined) {
    const { engine, hints } = this.env
    const flight = this.attempt?.flight
    if (isFailure(this.ctx.rule, entry.meta.status)) flight?.fallBack('error')
    const place = new VariantKey(this.ctx, vary, this.found.variantIndex)
    const { key, names, variant } = place
    let reason = obstacle ?? engine.entries.sizeRefusal(bytesOf(key, entry))
    if (!reason && !this.store(key, entry, () => place.store(entry, this.known)))
      reason = 'invalidated'
    if (!reason) noteMaker(this.ctx, key, entry)
    if (entry.meta.askAlways) return reason
    engine.sql?.ran(
      key,
      entry,
      this.ctx.state.scopeFor(engine),
      entry.meta.personal || names.length > 0,
    )
    const result = { entry, names, variant, stored: !reason }
    if (obstacle !== 'status') this.share(result, entry)
    else {
      if (flight?.options.background) hints.backOff(this.flightKey)
      flight?.complete(result, this.failureInvalidatedAt)
    }
    if (this.#isSlowStream) hints.markStreaming(this.flightKey)
    // A quick redirect or error says nothing about the route's pages.
    else if (entry.meta.status < 300) this.ctx.mount.slowStreams.delete(this.ctx)
    return reason
  }

  /** Ends the run with a response that is for its own caller only. */
  refuse(reason: Reason, status: number): void {
    if (this.#state === 'settled') return
    if (reason === 'incomplete' && this.#state === 'client-left') return this.abandon()
    if (isFailure(this.ctx.rule, status)) return this.fail(String(status))
    if (reason === 'incomplete') {
      this.failedMidBody(false)
      return this.fail(reason)
    }
    const { ctx, found } = this
    this.#end(undefined, () => {
      const signedInLate = reason === 'signed-in' && ctx.credentials === NO_CREDENTIALS
      const traits = traitsOf(ctx, status === 206 || status === 416)
      // None of these says what another request for this key would get.
      const personal = signedInLate || reason === 'head' || status === 304
      if (!personal) this.env.hints.markUnshareable(this.flightKey, traits)
      // A parameter that is not in the key may have caused this answer, and the entry never had it.
      const isAboutEntry = !personal && !INDEFINITE.includes(reason) && !strippedUrl(ctx)
      if (status >= 400 && isAboutEntry && isDefinite(ctx, status))
        noteDifference(ctx, found, status)
      if (found.entry && !found.isBorrowed && isAboutEntry && isDefinite(ctx, status))
        void this.env.engine.entries.remove(found.key, found.entry, found.entry.source.route)
      this.attempt?.flight.release(traits)
    })
  }

  /** Sends the waiters to the handler, since even a stored copy must be revalidated for each. */
  releaseWaiters(): void {
    const traits = traitsOf(this.ctx, false)
    this.env.hints.markUnshareable(this.flightKey, traits)
    this.attempt?.flight.release(traits)
  }

  fail(errorType: string): void {
    this.#end(errorType, () => this.attempt?.flight.fail(this.attempt, traitsOf(this.ctx, false)))
  }

  /** The caller got the stale copy instead. The flight has its own timer, and goes on by that. */
  timeOut(): void {
    this.#end('timeout', () => this.markSlow(), !this.#hasAnswered)
  }

  /** Lets a waiter take over, because this run's response can no longer be trusted to be whole. */
  abandon(): void {
    this.#end(undefined, () => this.attempt?.flight.abandon(this.attempt), !this.#hasAnswered)
  }

  /** The client left, but the handler cannot know, so it may still finish for the waiters. */
  clientLeft(): void {
    if (this.#state !== 'active') return
    this.#state = 'client-left'
    const { attempt } = this
    this.permit?.releaseSoon()
    if (attempt)
      this.#cancelGrace = this.env.engine.clock.after(GRACE_MS, () =>
        attempt.flight.abandon(attempt),
      )
  }

  /** False if the run has had its outcome already. */
  #settle(): boolean {
    if (this.#state === 'settled') return false
    this.#state = 'settled'
    this.#cancelGrace?.()
    this.#cancelStreamWait?.()
    return true
  }

  #end(errorType: string | undefined, action: () => void, isStillAtWork = false): void {
    if (!this.#settle()) return
    const { telemetry } = this.ctx
    // Both are read first, since the action wakes the waiters and takes time of its own.
    const [source, waiting] = [telemetry.source(), this.waiting]
    within(telemetry.current, action)
    if (isStillAtWork) this.permit?.releaseSoon()
    else this.permit?.release()
    telemetry.endHandler(source, waiting, errorType)
  }
}

/** True if a status tells what is at a URL now, rather than that this one request went wrong. */
export function isDefinite(
  { rule, exchange, isPersonal }: RequestContext,
  status: number,
): boolean {
  // A refusal is about the entry only if it went to the entry's own user, or to nobody in particular.
  if (status === 401 || status === 403)
    return isPersonal || credentialsShown(rule, exchange) === NO_CREDENTIALS
  return status === 404 || status === 410 || (status < 400 && status !== 206 && status !== 304)
}

// Other processes receive these bits with a lock's release, so their values must not change.
const HAS_CREDENTIALS = 1
const HAS_RANGE = 2
const HAS_DROPPED_QUERY = 4

/** Pass false for `withRange` where a `Range` header had no part in the response's fate. */
export function traitsOf(ctx: RequestContext, withRange = true): Traits {
  const { headers } = ctx
  const credentials = ctx.credentials || mayMeetGuard(ctx)
  const dropped = strippedUrl(ctx) === undefined ? 0 : HAS_DROPPED_QUERY
  const hasRange = withRange && headers.range !== undefined
  return ((credentials ? HAS_CREDENTIALS : 0) | (hasRange ? HAS_RANGE : 0) | dropped) as Traits
}
