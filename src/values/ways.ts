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
  if (!source || way === 'cached' || !ctx.engine.isEnabled) return lookUpValue(ctx, source)
  if (way === 'sampled') {
    return lookUpValue(ctx, source).then((answer) => {
      if (answer.result === 'hit' && answer.entry)
        verifyValue(ctx, source.loadDetached, answer.entry)
      return answer
    })
  }
  const call = UNCACHED_CALLS[way](ctx)
  return runLoader(ctx, source.load, call.readVersion).then((loaded) => call.end(loaded))
}
