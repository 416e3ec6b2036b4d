import { RunScope } from '../dependencies/scope.js'
import type { ReadVersion } from '../entry/entry.js'
import { Commit } from '../read-through/commit.js'
import { canServeOnError } from '../read-through/freshness.js'
import { within } from '../telemetry/span.js'
import { verifyValue } from './checks.js'
import type { ValueContext, ValueEnv } from './context.js'
import { slide, suits, usabilityOf } from './freshness.js'
import type { HitCounter } from './hit-counter.js'
import { type Loaded, packed } from './load.js'
import type { ValueEntry } from './pack.js'
import { askingRun, passUp, passUpEntry } from './pass-up.js'
import { report, startSpan, type ValueResult } from './report.js'
import type { ValueRule } from './rule.js'
import type { Source } from './source.js'
import { unpack, valueIn } from './unpack.js'
import { UNCACHED_CALLS, wayOf } from './ways.js'

/** Answers a synchronous call from memory, or else runs the function. Remote tiers are not used. */
export function getOrLoadSync(
  env: ValueEnv,
  id: string,
  rule: ValueRule,
  hits: HitCounter,
  makeContext: () => ValueContext,
  compute: () => unknown,
  makeSource: () => Source,
): unknown {
  const { engine } = env
  const { reporter } = engine
  const { local } = engine.entries
  const now = engine.now()
  const way = engine.isEnabled ? wayOf(rule) : 'cached'
  const isUncached = way === 'shadow' || way === 'real'
  // After a lapsed lease it cannot wait to learn what was invalidated, so it trusts nothing.
  const entry =
    isUncached || engine.invalidations.leaseExpired
      ? undefined
      : (local?.get(id, now) as ValueEntry | undefined)
  const value =
    entry && !engine.sql?.isUncommitted(entry) && usabilityOf(env, entry, rule, now) === 'fresh'
      ? unpack(env, rule, entry)
      : undefined
  const isHit = entry !== undefined && value !== undefined
  if (isHit) slide(engine, entry, now)
  if (isHit && way === 'sampled') verifyValue(makeContext(), makeSource().loadDetached, entry)
  const asking = askingRun(env)
  if (isHit && !reporter.tracing.on) {
    if (asking) passUpEntry(asking, env, rule, entry)
    hits.count(entry, rule.name, now)
    return value
  }
  const ctx = makeContext()
  const [started, span] = [reporter.startTimer(), startSpan(ctx, 'wrapSync')]
  const answer: ValueResult = isHit
    ? { result: 'hit', entry, value, tier: local?.tier.name }
    : within(span, () =>
        isUncached ? runUncached(ctx, compute, way) : run(ctx, compute, entry, span?.ref),
      )
  if (asking) passUp(asking, ctx, answer)
  if (way === 'real') span?.end()
  else report(ctx, answer, started, span)
  if (answer.failure) throw answer.failure.error
  return answer.value
}

function runUncached(ctx: ValueContext, compute: () => unknown, way: 'shadow' | 'real') {
  const call = UNCACHED_CALLS[way](ctx, true)
  return call.end(computed(ctx, compute, call.readVersion, undefined))
}

function computed(
  ctx: ValueContext,
  compute: () => unknown,
  readVersion: ReadVersion,
  span: string | undefined,
): Loaded {
  const { engine, rule } = ctx
  const scope = new RunScope(engine)
  let raw: unknown
  try {
    raw = scope.run(compute)
  } catch (error) {
    return { failure: { error }, used: scope.used() }
  } finally {
    scope.close()
  }
  const route = engine.reporter.route(rule.name)
  const source = { route, costMs: engine.clock.monotonic() - readVersion.at, span }
  return packed(ctx, raw, readVersion, source, scope)
}

function run(
  ctx: ValueContext,
  compute: () => unknown,
  old: ValueEntry | undefined,
  span: string | undefined,
): ValueResult {
  const { engine, rule, id } = ctx
  const readVersion = engine.invalidations.readVersion()
  const commit = new Commit(ctx, id, readVersion, undefined)
  const { entry, raw, reason, failure, used } = computed(ctx, compute, readVersion, span)
  if (failure) {
    const usable = old && suits(old, rule, engine.now()) && canServeOnError(engine, old)
    const value = usable ? valueIn(ctx, old) : undefined
    if (value === undefined) return { result: 'miss', failure, used }
    return { result: 'stale', reason: 'stale-if-error', entry: old, value }
  }
  if (entry && !reason && !engine.closing)
    commit.store(id, entry, () => void engine.entries.local?.set(id, entry))
  const value = entry && valueIn(ctx, entry)
  return { result: 'miss', reason, entry, used, value: value === undefined ? raw : value }
}
