import type { Dependent } from '../dependencies/dependency.js'
import { activateScopes, currentDependent } from '../dependencies/scope.js'
import { namesIn } from '../entry/invalidation.js'
import type { ValueContext, ValueEnv } from './context.js'
import type { ValueEntry } from './pack.js'
import type { ValueResult } from './report.js'
import type { ValueRule } from './rule.js'

/** The run that is asking for a value. Take it before the first `await` or callback. */
export function askingRun({ observesValues }: ValueEnv): Dependent | undefined {
  if (!observesValues) return undefined
  activateScopes()
  return currentDependent()
}

const usedNames = (names: readonly string[]) =>
  [...namesIn(names, 'k'), ...namesIn(names, 'u')].map((key) => `u${key}`)

/** Gives a run the key, tags, remaining lifetime and privacy of a value that it was given. */
export function passUpEntry(
  run: Dependent,
  { engine }: ValueEnv,
  rule: ValueRule,
  entry: ValueEntry,
): void {
  // This applies any soft invalidation that came while the value was loading.
  engine.invalidations.isValid(entry)
  const { createdAt, meta, readVersion } = entry
  // A process that is cut off from its fleet trusts what it has read for a limited time.
  const trustedUntil = engine.now() + engine.invalidations.trustLeft(readVersion.at)
  run.add({
    engine,
    tags: entry.tags,
    names: usedNames(entry.names),
    staleAt: entry.staleAt,
    endsAt: Math.min(createdAt + Math.min(meta.endsIn ?? Infinity, rule.maxAge), trustedUntil),
    personal: meta.personal || rule.private,
  })
}

/** A run also depends on a value that is missing or failed to load, since it may say so. */
export function passUp(run: Dependent, ctx: ValueContext, { entry, used }: ValueResult): void {
  const { engine, tagSet, rule } = ctx
  if (used) run.add(used)
  if (entry) return passUpEntry(run, ctx, rule, entry)
  const ttl = used && typeof rule.ttl === 'number' ? rule.ttl : Infinity
  const [names, staleAt] = [usedNames(tagSet.names), engine.now() + ttl]
  run.add({ engine, tags: tagSet.tags, names, staleAt, personal: rule.private })
}
