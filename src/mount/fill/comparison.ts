import { isDeepStrictEqual } from 'node:util'
import type { StoredFields } from '../../http/stored-fields.js'
import { joinNames } from '../../http/vary.js'
import { isFailure } from '../../rules/rule.js'
import { inputsOf, type RequestContext } from '../match/context.js'
import type { LookupResult } from '../read/find.js'
import type { ResponseMeta } from '../stored/response-entry.js'

// These follow from the body, from the time of the run, or from whose entry it is.
const UNCOMPARED = /^(?:etag|vary|date|expires|(?:cdn-)?cache-control)$/i

const compared = ({ set, appended, removed }: StoredFields) => [
  [...set, ...appended].filter(([name]) => !UNCOMPARED.test(name)),
  removed,
]

/**
 * Compares a run's response with the entry that its request could not be given yet. `names` is what
 * split the run. Returns the request fields that are now known to have been watched.
 */
export function compareWithCandidate(
  ctx: RequestContext,
  { candidate }: LookupResult,
  meta: ResponseMeta,
  body: Buffer,
  names: readonly string[],
): readonly string[] {
  const { engine, sharing } = ctx.mount
  const inputs = inputsOf(ctx)
  const entry = candidate?.entry
  if (!entry || !engine.entries.isLive(entry) || isFailure(ctx.rule, meta.status))
    return inputs.fields
  const known = candidate.variantIndex?.meta.names ?? []
  if (!names.every((name) => known.includes(name))) return inputs.fields
  const isSame =
    meta.status === entry.meta.status &&
    body.equals(entry.body) &&
    isDeepStrictEqual(compared(meta.fields), compared(entry.meta.fields))
  if (!candidate.isBorrowed)
    return isSame ? joinNames(inputs.fields, entry.meta.watched ?? []) : inputs.fields
  if (isSame) void sharing.matched(entry, ctx.key.slice(ctx.anonymousKey?.length), inputs.shape)
  else if (entry.staleAt > engine.now()) sharing.differed(entry)
  return inputs.fields
}

/** A caller with credentials was refused, where an anonymous one with the same inputs was not. */
export function noteDifference(ctx: RequestContext, { candidate }: LookupResult, status: number) {
  const { engine, sharing } = ctx.mount
  const entry = candidate?.isBorrowed ? candidate.entry : undefined
  // Only a caller who would have been given the entry counts, since another may differ by a field.
  if (entry && ctx.isSampled && entry.meta.status !== status && engine.entries.isLive(entry))
    sharing.differed(entry)
}
