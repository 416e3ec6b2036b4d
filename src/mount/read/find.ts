import { hasPartitions } from '../../dependencies/partitions.js'
import type { ReadKind } from '../../engine/remote-tiers.js'
import { type Entry, servableUntil } from '../../entry/entry.js'
import { credentialsRefusal } from '../../http/credentials.js'
import { declines } from '../../http/request-directives.js'
import { joinNames, NO_NAMES, variantOf } from '../../http/vary.js'
import { freshnessDecision, isTrusted, type Usability } from '../../read-through/freshness.js'
import type { Rule } from '../../rules/rule.js'
import { exactUrlOf, knownTagSet, type RequestContext, useOwnKey } from '../match/context.js'
import { isVariantIndex, type ResponseEntry, type VariantIndex } from '../stored/response-entry.js'

/** The result of a look-up. */
export interface LookupResult {
  readonly entry: ResponseEntry | undefined
  /** There is an entry, but the request's credentials keep it from being given that. */
  readonly isBarred: boolean
  /** Where the entry is, or would be. */
  readonly key: string
  readonly variantIndex: VariantIndex | undefined
}

export function findLocal(ctx: RequestContext): LookupResult {
  const span = ctx.telemetry.span && ctx.mount.engine.entries.local?.tier.span('get')
  const found = findInProcess(ctx)
  span?.set({ 'herdless.found': found.entry !== undefined }).end()
  return found
}

/** Call this after a remote miss or timeout, since a run here may have finished in the meantime. */
export function findAgain(ctx: RequestContext, remote: LookupResult | undefined): LookupResult {
  const local = findInProcess(ctx)
  return local.entry || local.variantIndex ? local : (remote ?? local)
}

function findInProcess(ctx: RequestContext): LookupResult {
  const { entries } = ctx.mount.engine
  const first = entries.peek(ctx.key)
  if (first && !isOwn(ctx, first) && useOwnKey(ctx)) return findInProcess(ctx)
  if (!isVariantIndex(first)) return resultOf(ctx, first, ctx.key, undefined)
  const key = ctx.key + variantOf(first.meta.names, ctx.headers)
  return resultOf(ctx, entries.peek(key), key, first)
}

export async function findRemote(
  ctx: RequestContext,
  kind: ReadKind = 'look-up',
): Promise<LookupResult> {
  const { engine, lastVary } = ctx.mount
  const indexKey = ctx.key
  const keyFor = (names: readonly string[]) => indexKey + variantOf(names, ctx.headers)
  const read = (key: string) => engine.entries.read(key, knownTagSet(ctx), kind)
  // The likely variant is fetched together with the index, to save a round trip.
  const guess = keyFor(joinNames(ctx.vary, lastVary.get(ctx.rule) ?? []))
  const guessed = guess === indexKey ? undefined : read(guess)
  const first = await read(indexKey)
  if (first && !isOwn(ctx, first) && useOwnKey(ctx)) return findRemote(ctx, kind)
  if (!isVariantIndex(first)) {
    if (first) lastVary.delete(ctx.rule)
    return resultOf(ctx, first, indexKey, undefined)
  }
  lastVary.set(ctx.rule, first.meta.names)
  const key = keyFor(first.meta.names)
  return resultOf(ctx, await (key === guess ? guessed : read(key)), key, first)
}

function resultOf(
  ctx: RequestContext,
  stored: Entry | undefined,
  key: string,
  variantIndex: VariantIndex | undefined,
): LookupResult {
  const entry = stored as ResponseEntry | undefined
  if (!entry || !suits(ctx, entry) || !applyShorterTimes(ctx.rule, entry))
    return { entry: undefined, isBarred: false, key, variantIndex }
  if (variantIndex) ctx.mount.variantUse.touch(ctx.key, key)
  const isBarred = !admits(ctx, entry)
  return { entry: isBarred ? undefined : entry, isBarred, key, variantIndex }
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

/** The flight for a miss. `vary` lists the headers that are known to split the entry. */
export function flightKeyOf(ctx: RequestContext, found: LookupResult, vary: readonly string[]) {
  const names = joinNames(found.variantIndex?.meta.names ?? NO_NAMES, vary)
  return names.length === 0 ? ctx.key : ctx.key + variantOf(names, ctx.headers)
}
