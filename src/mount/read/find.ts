import { hasPartitions } from '../../dependencies/partitions.js'
import { COLD, EXPIRED, VARIANT } from '../../engine/departures.js'
import type { ReadKind } from '../../engine/remote-tiers.js'
import { type Entry, servableUntil } from '../../entry/entry.js'
import type { MissCause } from '../../entry/reasons.js'
import { credentialsRefusal } from '../../http/credentials.js'
import { declines } from '../../http/request-directives.js'
import { joinNames, NO_NAMES } from '../../http/vary.js'
import { freshnessDecision, isTrusted, type Usability } from '../../read-through/freshness.js'
import { isSampled } from '../../read-through/verification.js'
import type { Rule } from '../../rules/rule.js'
import {
  exactUrlOf,
  inputsOf,
  knownTagSet,
  type RequestContext,
  useOwnKey,
  variantFor,
} from '../match/context.js'
import { isVariantIndex, type ResponseEntry, type VariantIndex } from '../stored/response-entry.js'

/** The result of a look-up. */
export interface LookupResult {
  readonly entry: ResponseEntry | undefined
  /** There is an entry, but the request's credentials keep it from being given that. */
  readonly isBarred: boolean
  /** Where the entry is, or would be. */
  readonly key: string
  readonly variantIndex: VariantIndex | undefined
  /** `entry` was made for an anonymous caller, and is not this caller's to renew or remove. */
  readonly isBorrowed?: boolean
  /** An entry that would do, once a run has shown that what else this request has does not matter. */
  readonly candidate?: LookupResult | undefined
}

/** The share of callers with credentials that are run for real, though a route has proved alike. */
const SAMPLED = 0.01

export function findLocal(ctx: RequestContext): LookupResult {
  const span = ctx.telemetry.span && ctx.mount.engine.entries.local?.tier.span('get')
  const found = findInProcess(ctx)
  span?.set({ 'herdless.found': found.entry !== undefined }).end()
  return found
}

/** Call this after a remote miss or timeout, since a run here may have finished in the meantime. */
export function findAgain(ctx: RequestContext, remote: LookupResult | undefined): LookupResult {
  const local = findInProcess(ctx)
  // Without an entry, the local index is preferred because it may be newer. But a remote candidate
  // comes first: the run must be compared with it, or this process would never learn that it may
  // serve an entry that another process made.
  return local.entry || (local.variantIndex && !remote?.candidate) ? local : (remote ?? local)
}

function findInProcess(ctx: RequestContext): LookupResult {
  const own = peekAt(ctx, ctx.key)
  const { anonymousKey } = ctx
  return own.entry || !anonymousKey ? own : borrow(ctx, own, peekAt(ctx, anonymousKey))
}

function peekAt(ctx: RequestContext, indexKey: string): LookupResult {
  const { entries } = ctx.mount.engine
  const first = entries.peek(indexKey)
  if (first && !isOwn(ctx, first) && indexKey === ctx.key && useOwnKey(ctx))
    return peekAt(ctx, ctx.key)
  if (!isVariantIndex(first)) return resultOf(ctx, first, indexKey, indexKey, undefined)
  const key = indexKey + variantFor(ctx, first.meta.names)
  return resultOf(ctx, entries.peek(key), indexKey, key, first)
}

export function findRemote(ctx: RequestContext, kind: ReadKind = 'look-up'): Promise<LookupResult> {
  const own = readAt(ctx, ctx.key, kind)
  if (!ctx.anonymousKey) return own
  return Promise.all([own, readAt(ctx, ctx.anonymousKey, 'look-up')]).then(([found, anonymous]) =>
    found.entry ? found : borrow(ctx, found, anonymous),
  )
}

async function readAt(
  ctx: RequestContext,
  indexKey: string,
  kind: ReadKind,
): Promise<LookupResult> {
  const { engine, lastVary } = ctx.mount
  const keyFor = (names: readonly string[]) => indexKey + variantFor(ctx, names)
  const read = (key: string) => engine.entries.read(key, knownTagSet(ctx), kind)
  // The likely variant is fetched together with the index, to save a round trip.
  const guess = keyFor(joinNames(ctx.vary, lastVary.get(ctx.rule) ?? []))
  const guessed = guess === indexKey ? undefined : read(guess)
  const first = await read(indexKey)
  if (first && !isOwn(ctx, first) && indexKey === ctx.key && useOwnKey(ctx))
    return readAt(ctx, ctx.key, kind)
  if (!isVariantIndex(first)) {
    if (first) lastVary.delete(ctx.rule)
    return resultOf(ctx, first, indexKey, indexKey, undefined)
  }
  lastVary.set(ctx.rule, first.meta.names)
  const key = keyFor(first.meta.names)
  return resultOf(ctx, await (key === guess ? guessed : read(key)), indexKey, key, first)
}

function resultOf(
  ctx: RequestContext,
  stored: Entry | undefined,
  indexKey: string,
  key: string,
  variantIndex: VariantIndex | undefined,
): LookupResult {
  const entry = stored as ResponseEntry | undefined
  if (!entry || !suits(ctx, entry) || !applyShorterTimes(ctx.rule, entry))
    return { entry: undefined, isBarred: false, key, variantIndex }
  if (variantIndex) ctx.mount.variantUse.touch(indexKey, key)
  const isBarred = !admits(ctx, entry)
  const found = { entry: isBarred ? undefined : entry, isBarred, key, variantIndex }
  if (!entry.meta.watched || indexKey === ctx.anonymousKey || knowsFields(ctx, entry)) return found
  return { ...found, entry: undefined, candidate: found }
}

/** A read of an absent field cannot be seen, so an entry says nothing about a field that it lacks. */
export function knowsFields(ctx: RequestContext, { meta: { watched } }: ResponseEntry): boolean {
  return !watched || inputsOf(ctx).fields.every((name) => watched.includes(name))
}

/** Gives a caller with credentials the anonymous callers' entry, if that has proved to be the same. */
function borrow(ctx: RequestContext, own: LookupResult, anonymous: LookupResult): LookupResult {
  const { engine, sharing } = ctx.mount
  const { entry } = anonymous
  if (!entry || entry.staleAt <= engine.now() || entry.meta.askAlways) return own
  const isAllowed =
    sharing.allows(entry, () => inputsOf(ctx).shape) &&
    !(ctx.isSampled ??= isSampled(Math.max(SAMPLED, ctx.rule.verify)))
  if (isAllowed) return { ...own, entry, isBorrowed: true }
  return { ...own, candidate: { ...anonymous, isBorrowed: true } }
}

/** False if the entry has another owner. An entry from release 0.1.0 has none, and suits all. */
export function isOwn(ctx: RequestContext, entry: Entry): boolean {
  const { owner } = entry.meta as { owner?: string }
  return owner === undefined || owner === ctx.owner
}

/**
 * False if the entry was made for another owner or scope, or is a redirect from another URL.
 * Several URLs can have one key, and the redirect may well point at this one.
 */
export function suits(ctx: RequestContext, entry: ResponseEntry): boolean {
  const { redirectFrom, scopes } = entry.meta
  if (scopes && !hasPartitions(ctx.mount.engine, scopes)) return false
  return isOwn(ctx, entry) && (redirectFrom === undefined || redirectFrom === exactUrlOf(ctx))
}

/** Holds an entry to the rule's lifetimes where they are shorter now. False if it has no `ttl` left. */
function applyShorterTimes(rule: Rule, entry: ResponseEntry): boolean {
  const { ttl, staleWhileRevalidate, staleIfError } = rule
  const { ruleTtl, ruleWindows, initialAge = 0 } = entry.meta
  if (ruleWindows && staleWhileRevalidate < ruleWindows[0])
    entry.staleWhileRevalidate = Math.min(entry.staleWhileRevalidate, staleWhileRevalidate)
  if (ruleWindows && staleIfError < ruleWindows[1])
    entry.staleIfError = Math.min(entry.staleIfError, staleIfError)
  if (ruleTtl === undefined || typeof ttl === 'object') return true
  if (ttl === undefined) return false
  if (ttl < ruleTtl) entry.staleAt = Math.min(entry.staleAt, entry.createdAt + initialAge + ttl)
  return true
}

export function admits({ credentials }: RequestContext, { meta }: ResponseEntry): boolean {
  return credentialsRefusal(credentials, meta.admits) === undefined
}

/** False if the request's credentials let it read the entry, but not replace it. */
export function mayReplace({ credentials }: RequestContext, { meta }: ResponseEntry): boolean {
  return credentialsRefusal(credentials, meta.fills ?? meta.admits) === undefined
}

/**
 * Says whether what was found may be served at once, by adding HTTP's own rules to
 * `freshnessDecision`. `declined` means that only the client's `Cache-Control` turns it down.
 */
export function usabilityOf(
  { mount, directives }: RequestContext,
  { entry, key }: LookupResult,
  now: number,
): Usability | 'declined' | undefined {
  // An entry that had no lifetime is not fresh even on a clock that is behind its maker's.
  if (!entry || entry.meta.askAlways) return undefined
  const usability = freshnessDecision(mount, entry, key, now)
  if (!directives || !isTrusted(mount.engine, entry)) return usability
  if (declines(directives, now - entry.createdAt, entry.staleAt - now)) return 'declined'
  if (usability === 'fresh' || usability === 'stale-while-revalidate') return usability
  // A softened entry may lack a write, and a client only accepts one that is past its lifetime.
  const isAccepted = directives.maxStale !== undefined && !entry.softened
  return isAccepted && now < servableUntil(entry) ? 'max-stale' : usability
}

/** Why a request has to run its handler, if it has not asked for that itself. */
export function causeOf({ mount }: RequestContext, found: LookupResult): MissCause {
  const { entry, key, variantIndex, candidate, isBarred } = found
  const { engine } = mount
  if (entry) return entry.softened ? engine.invalidations.culpritOf(entry) : EXPIRED
  if (isBarred) return COLD
  return mount.departures.of(key, engine.clock) ?? ((variantIndex ?? candidate) ? VARIANT : COLD)
}

/** The flight for a miss. `vary` lists the headers that are known to split the entry. */
export function flightKeyOf(ctx: RequestContext, found: LookupResult, vary: readonly string[]) {
  const names = joinNames(found.variantIndex?.meta.names ?? NO_NAMES, vary)
  return names.length === 0 ? ctx.key : ctx.key + variantFor(ctx, names)
}
