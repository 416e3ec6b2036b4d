import { hasScopes } from '../../dependencies/ambient-scopes.js'
import type { ReadKind } from '../../engine/remote-tiers.js'
import type { Entry } from '../../entry/entry.js'
import { joinNames, variantOf } from '../../http/vary.js'
import type { Rule } from '../../rules/rule.js'
import { exactUrlOf, knownTagSet, type RequestContext, useOwnKey } from '../request/context.js'
import { isVariantIndex, type ResponseEntry, type VariantIndex } from '../stored/response-entry.js'

/** The result of a look-up. */
export interface LookupResult {
  readonly entry: ResponseEntry | undefined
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
    return { entry: undefined, key, variantIndex }
  if (variantIndex) ctx.mount.variantUse.touch(ctx.key, key)
  return { entry, key, variantIndex }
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
  if (scopes && !hasScopes(ctx.mount.engine, scopes)) return false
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
