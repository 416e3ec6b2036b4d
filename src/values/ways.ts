import { needsRealData } from '../flight/run-context.js'
import { isSampled } from '../read-through/verification.js'
import { verifyValue } from './checks.js'
import type { ValueContext } from './context.js'
import { runLoader } from './load.js'
import { lookUpValue } from './lookup.js'
import type { ValueResult } from './report.js'
import type { ValueRule } from './rule.js'
import { realCall, shadowCall } from './shadow.js'
import type { Source } from './source.js'
import { valueIn } from './unpack.js'

/**
 * How a call with a loader is answered: as usual, as usual with its hit verified, in shadow mode,
 * or with real data for a run that is being verified.
 */
export type Way = 'cached' | 'sampled' | 'shadow' | 'real'

export function wayOf({ mode, verify }: ValueRule): Way {
  if (needsRealData()) return 'real'
  if (mode === 'shadow') return 'shadow'
  return isSampled(verify) ? 'sampled' : 'cached'
}

export const UNCACHED_CALLS = { shadow: shadowCall, real: realCall }

export function answerBy(way: Way, ctx: ValueContext, source?: Source): Promise<ValueResult> {
  if (!source || way === 'cached' || !ctx.engine.isEnabled) return lookUp(ctx, source)
  if (way === 'sampled') {
    return lookUp(ctx, source).then((answer) => {
      if (answer.result === 'hit' && answer.entry)
        verifyValue(ctx, source.loadDetached, answer.entry)
      return answer
    })
  }
  const call = UNCACHED_CALLS[way](ctx)
  return runLoader(ctx, source.load, call.readVersion).then((loaded) => call.end(loaded))
}

/**
 * A transaction must read its own writes, and there is no telling whether this caller is in one. So
 * nobody is given a value that an open transaction of this process has outdated.
 */
function lookUp(ctx: ValueContext, source: Source | undefined): Promise<ValueResult> {
  const { sql, invalidations } = ctx.engine
  if (!sql?.hasUncommitted) return lookUpValue(ctx, source)
  return lookUpValue(ctx, source).then(async (answer) => {
    const tagged = answer.entry ?? answer.used
    if (answer.result === 'miss' || !tagged || !sql.isUncommitted(tagged)) return answer
    const reason = 'uncommitted-read'
    if (!source) return { result: 'miss', reason, used: { engine: ctx.engine, tags: tagged.tags } }
    const { entry, raw, used, failure } = await runLoader(
      ctx,
      source.load,
      invalidations.readVersion(),
    )
    const value = entry && valueIn(ctx, entry)
    return {
      result: 'miss',
      reason,
      entry,
      used,
      failure,
      value: value === undefined ? raw : value,
    }
  })
}
