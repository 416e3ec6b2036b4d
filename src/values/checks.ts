import { AsyncResource } from 'node:async_hooks'
import type { Cached } from '../checking/checker.js'
import type { Subject } from '../checking/mismatches.js'
import { ranAt } from '../checking/sample.js'
import { digest } from '../entry/digest.js'
import { withPermit } from '../flight/run-permit.js'
import { limitsOf } from '../read-through/admission.js'
import { mayVerify, verify } from '../read-through/verification.js'
import type { CheckMode } from '../telemetry/events.js'
import { within } from '../telemetry/span.js'
import type { ValueContext } from './context.js'
import { runLoader, timeoutOf } from './load.js'
import type { Loader } from './options.js'
import type { ValueEntry } from './pack.js'
import { decode } from './unpack.js'

export function cachedValue(ctx: ValueContext, entry: ValueEntry): Cached {
  const { engine, id: key, rule } = ctx
  const { body, createdAt, source } = entry
  const ran = ranAt(engine.clock, createdAt, source.costMs)
  // A value has no id of its own. Its time of birth shifts a little on each read from a store.
  const id = `${Math.round(createdAt / 1000)} ${digest(body.toString('latin1'))}`
  return { key, id, entry, sample: { body, ran, decode: () => decode(ctx, rule, entry) } }
}

export function subjectOf({ engine, rule, key }: ValueContext, mode: CheckMode): Subject {
  const { reporter } = engine
  const route = reporter.route(rule.name)
  reporter.notes.of(route).rule = { isValue: true, mode: rule.mode, verify: rule.verify }
  return { route, mode, example: key, hasCallers: false, span: reporter.tracing.active()?.ref }
}

/** Call this for a hit that was sampled. */
export function verifyValue(ctx: ValueContext, loader: Loader<unknown>, entry: ValueEntry): void {
  const { engine, rule, id } = ctx
  const subject = subjectOf(ctx, 'verify')
  if (!mayVerify(engine, id, subject.route)) return
  // The loader may depend on the caller's context, such as its tenant.
  const caller = new AsyncResource('herdless.verify')
  verify(engine, {
    subject,
    cached: cachedValue(ctx, entry),
    requester: { caller: 'the same' },
    limits: limitsOf(engine),
    timeout: timeoutOf(rule),
    async run({ enter, span, permit }) {
      const readVersion = engine.invalidations.readVersion()
      const run = () => withPermit(permit, () => runLoader(ctx, loader, readVersion))
      const { entry: real } = await caller.runInAsyncScope(() => enter(() => within(span, run)))
      return real && cachedValue(ctx, real).sample
    },
  })
}
