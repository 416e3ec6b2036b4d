import type { Dependency } from '../dependencies/dependency.js'
import { currentScope, RunScope } from '../dependencies/scope.js'
import type { Provenance, ReadVersion } from '../entry/entry.js'
import { joinTagSets } from '../entry/invalidation.js'
import type { Reason } from '../entry/reasons.js'
import type { Flight } from '../flight/flight.js'
import { withPermit } from '../flight/run-permit.js'
import { NO_TRAITS } from '../flight/traits.js'
import type { Commit } from '../read-through/commit.js'
import { within } from '../telemetry/span.js'
import type { Deadline } from '../time/deadline.js'
import type { ValueContext } from './context.js'
import type { Loader } from './options.js'
import { obstacleTo, pack, type ValueEntry } from './pack.js'
import type { ValueRule } from './rule.js'
import { ignoresPartition } from './scoping.js'

/** What came of one run of a loader. */
export interface Loaded {
  readonly entry?: ValueEntry
  /** The value as the loader returned it. Only the loader's own caller may have this one. */
  readonly raw?: unknown
  /** Why it was not stored. */
  readonly reason?: Reason | undefined
  readonly failure?: { readonly error: unknown }
  /** What the loader used. */
  readonly used?: Dependency
  /** Settles when the remote tiers have it. */
  readonly written?: Promise<unknown> | undefined
}

// With no loadTimeout, stale values are served and a second run starts after this long.
const SLOW_MS = 10_000
// A load's own timer must fire before its flight's.
const MARGIN_MS = 1000

export const timeoutOf = ({ loadTimeout }: ValueRule) =>
  loadTimeout === undefined ? SLOW_MS : loadTimeout + MARGIN_MS

export function openFlight(
  ctx: ValueContext,
  readVersion: ReadVersion,
  background = false,
): Flight<Loaded> {
  const { engine, id, tagSet, rule } = ctx
  const timeout = timeoutOf(rule)
  const flight = engine.flights.open<Loaded>(id, { tagSet, readVersion, timeout, background })
  flight.onTimeout({ timedOut: () => reportTimeout(ctx) })
  return flight
}

function reportTimeout({ engine: { reporter }, rule }: ValueContext): void {
  reporter.emit('cache.timeout', { route: reporter.route(rule.name) })
}

/** Packs what a loader gave. A value that cannot be packed is reported. */
export function packed(
  ctx: ValueContext,
  raw: unknown,
  readVersion: ReadVersion,
  source: Provenance,
  scope: RunScope,
): Loaded {
  const own = scope.used()
  const used = ignoresPartition(ctx, scope) ? { ...own, refusal: 'scope' as const } : own
  if (raw === undefined) return { used, reason: used.refusal }
  try {
    const made = pack(ctx, raw, readVersion, source, scope)
    return { entry: made.entry, raw, used, reason: used.refusal ?? obstacleTo(ctx, made) }
  } catch (error) {
    ctx.engine.reporter.callbackFailed(`storing a value of ${ctx.rule.name}`, error)
    const { tagsFrom, ttl, expiresAt } = ctx.rule
    // The runs that use the value cannot be given the tags or the lifetime that only it would tell.
    const isUnknown = [tagsFrom, ttl, expiresAt].some((option) => typeof option === 'function')
    const reason = 'callback-error'
    return { raw, used: isUnknown ? { ...used, refusal: reason } : used, reason }
  }
}

/** Runs the loader, stores its value if that may be, and answers for the waiters. Never rejects. */
export async function load(
  ctx: ValueContext,
  loader: Loader<unknown>,
  commit: Commit<Loaded>,
  controller = new AbortController(),
  /** The caller's time for stores, which the values that the loader reads share. */
  deadline?: Deadline,
): Promise<Loaded> {
  const { engine, rule } = ctx
  const { reporter, clock } = engine
  const route = reporter.route(rule.name)
  const span = reporter.tracing.start('load', { 'herdless.name': rule.name })
  const { readVersion, attempt, permit } = commit
  const started = clock.monotonic()
  attempt?.flight.lead(span?.ref)

  const scope = scopeFor(ctx, controller)
  scope.deadline = deadline
  // A loader that has timed out may still be at work, so the slot is kept until it really ends.
  const work = () => {
    const result = withPermit(permit, () => inScope(scope, loader, controller))
    return permit ? result.finally(() => permit.release()) : result
  }
  let loaded: Loaded
  try {
    const raw = await within(span, () => timed(ctx, work, controller))
    const source = { route, costMs: clock.monotonic() - started, span: span?.ref }
    loaded = packed(ctx, raw, readVersion, source, scope)
  } catch (error) {
    loaded = { failure: { error }, used: scope.used() }
    span?.fail(error)
  }
  const errorType = loaded.failure && reporter.failure(loaded.failure.error).errorType
  const durationMs = reporter.startTimer() === undefined ? undefined : clock.monotonic() - started
  reporter.emit('cache.run', { route, durationMs, errorType })
  span?.set({ 'herdless.waiters': commit.waiting })

  // A run that another has made needless is aborted too, but it says nothing of the source's speed.
  if (loaded.failure) fail(loaded, commit, controller.signal.aborted && !attempt?.flight.superseded)
  else loaded = within(span, () => complete(ctx, loaded, commit, scope))
  span?.end()
  return loaded
}

/** Runs the loader for one caller alone, and stores nothing. Never rejects. */
export async function runLoader(
  ctx: ValueContext,
  loader: Loader<unknown>,
  readVersion: ReadVersion,
): Promise<Loaded> {
  const { reporter, clock } = ctx.engine
  const controller = new AbortController()
  const scope = scopeFor(ctx, controller)
  try {
    const raw = await timed(ctx, () => inScope(scope, loader, controller), controller)
    const costMs = clock.monotonic() - readVersion.at
    const source = { route: reporter.route(ctx.rule.name), costMs, span: undefined }
    return packed(ctx, raw, readVersion, source, scope)
  } catch (error) {
    return { failure: { error }, used: scope.used() }
  }
}

function scopeFor({ engine, id }: ValueContext, { signal }: AbortController): RunScope {
  const parent = currentScope()
  return new RunScope(engine, { signal, ids: [...(parent?.load?.ids ?? []), id] }, parent)
}

async function inScope(scope: RunScope, loader: Loader<unknown>, { signal }: AbortController) {
  const ended = scope.engine.sql?.loading(scope)
  try {
    // The wait is in the scope too: a query builder runs only when its `then` is called, and a run is
    // known to have used a batch by being woken.
    return await scope.run(async () => await loader(signal))
  } finally {
    ended?.()
    scope.close()
  }
}

async function timed(
  ctx: ValueContext,
  work: () => Promise<unknown>,
  controller: AbortController,
): Promise<unknown> {
  const { loadTimeout, name } = ctx.rule
  if (loadTimeout === undefined) return work()
  let cancel = () => {}
  const timeout = new Promise((_, reject) => {
    cancel = ctx.engine.clock.after(loadTimeout, () => {
      const message = `herdless: a load of ${name} passed its loadTimeout of ${loadTimeout} ms`
      const error = new DOMException(message, 'TimeoutError')
      reportTimeout(ctx)
      reject(error)
      controller.abort(error)
    })
  })
  try {
    return await Promise.race([timeout, work()])
  } finally {
    cancel()
  }
}

/** Stores the value if it may be stored, and hands it to the waiters. */
function complete(
  ctx: ValueContext,
  loaded: Loaded,
  commit: Commit<Loaded>,
  scope: RunScope,
): Loaded {
  const { engine, id, tagSet, rule } = ctx
  const { entry, reason, used } = loaded
  const flight = commit.attempt?.flight
  const covering =
    entry ?? joinTagSets(tagSet, { tags: used?.tags ?? [], names: used?.names ?? [] })
  if (reason === 'callback-error' || used?.refusal) {
    flight?.release(NO_TRAITS)
    return loaded
  }
  let written: Promise<unknown> | undefined
  if (entry && !reason) written = commit.store(id, entry) ? commit.written : undefined
  else if (flight?.options.background && commit.isCurrent(id, covering)) {
    // The value is gone or can no longer be stored, so the stale one must not go on being served.
    flight.holdLockUntil(engine.entries.remove(id, tagSet, rule.name))
  }
  if (entry) engine.sql?.ran(id, entry, scope, rule.isPartitioned === true)
  commit.share({ entry, used }, covering)
  return { ...loaded, written }
}

function fail(loaded: Loaded, commit: Commit<Loaded>, timedOut: boolean): void {
  const { attempt } = commit
  if (!attempt) return
  if (timedOut) {
    commit.markSlow()
    // A second try after a timeout would keep the waiters for twice as long as they allowed.
    attempt.flight.giveUp(loaded, Infinity)
  } else if (attempt.flight.onLastTry) attempt.flight.giveUp(loaded, commit.failureInvalidatedAt)
  else attempt.flight.fail(attempt, NO_TRAITS)
}
