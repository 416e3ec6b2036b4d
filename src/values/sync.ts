import { within } from '../telemetry/span.js'
import type { HitCounter } from './hit-counter.js'
import type { ValueContext, ValueEnv } from './context.js'
import { packed } from './load.js'
import type { ValueEntry } from './pack.js'
import { type ValueResult, report, startSpan } from './report.js'
import type { ValueRule } from './rule.js'
import { unpack, valueIn } from './unpack.js'
import { canStandIn, slide, useOf } from './use.js'

/** A synchronous call: memory, or else the function. Far tiers take no part. */
export function getOrLoadSync(
  env: ValueEnv,
  id: string,
  rule: ValueRule,
  hits: HitCounter,
  makeContext: () => ValueContext,
  compute: () => unknown,
): unknown {
  const { engine } = env
  const { reporter, local } = engine
  const now = engine.now()
  // It cannot wait to hear what was invalidated while its lease had lapsed.
  const entry = engine.leaseExpired ? undefined : (local?.get(id, now) as ValueEntry | undefined)
  const value =
    entry && useOf(engine, entry, rule, now) === 'hit' ? unpack(env, rule, entry) : undefined
  const isHit = entry !== undefined && value !== undefined
  if (isHit) slide(engine, entry, now)
  if (isHit && !reporter.tracing.on) {
    hits.count(entry, rule.name, now)
    return value
  }
  const ctx = makeContext()
  const [started, span] = [reporter.startTimer(), startSpan(ctx, 'wrapSync')]
  const answer: ValueResult = isHit
    ? { result: 'hit', entry, value, tier: local?.tier.name }
    : within(span, () => run(ctx, compute, entry, span?.ref))
  report(ctx, answer, started, span)
  if (answer.failure) throw answer.failure.error
  return answer.value
}

function run(
  ctx: ValueContext,
  compute: () => unknown,
  old: ValueEntry | undefined,
  span: string | undefined,
): ValueResult {
  const { engine, rule, id } = ctx
  const readVersion = engine.readVersion()
  let raw: unknown
  try {
    raw = compute()
  } catch (error) {
    const value = old && canStandIn(engine, old, rule) ? valueIn(ctx, old) : undefined
    if (value === undefined) return { result: 'miss', failure: { error } }
    return { result: 'stale', reason: 'stale-if-error', entry: old, value }
  }
  const route = engine.reporter.route(rule.name)
  const source = { route, costMs: engine.clock.monotonic() - readVersion.at, span }
  const { entry, reason } = packed(ctx, raw, readVersion, source)
  if (entry && !reason && !engine.closing) {
    engine.local?.set(id, entry)
    engine.reporter.emit('cache.set', { route, bytes: entry.body.length })
  }
  const value = entry && valueIn(ctx, entry)
  return { result: 'miss', reason, entry, value: value === undefined ? raw : value }
}
