import type { Provenance, ReadVersion } from '../entry/entry.js'
import type { Reason } from '../entry/reasons.js'
import type { Flight, Run } from '../flight/flight.js'
import { within } from '../telemetry/span.js'
import type { ValueContext } from './context.js'
import type { Loader } from './options.js'
import { obstacleTo, pack, type ValueEntry } from './pack.js'

/** What came of one run of a loader. */
export interface Loaded {
  readonly entry?: ValueEntry
  /** As the loader gave it. Only its own caller may have this one. */
  readonly raw?: unknown
  /** Why it was not stored. */
  readonly reason?: Reason | undefined
  readonly failure?: { readonly error: unknown }
  /** Settles when the far tiers have it. */
  readonly written?: Promise<unknown> | undefined
}

// With no loadTimeout, this is when stale values are given and one more run starts.
const PATIENCE_MS = 10_000
// A load's own timer must fire before its flight's.
const MARGIN_MS = 1000

export function openFlight(
  ctx: ValueContext,
  readVersion: ReadVersion,
  background = false,
): Flight<Loaded> {
  const { engine, id, tagSet, rule } = ctx
  const timeout = rule.loadTimeout === undefined ? PATIENCE_MS : rule.loadTimeout + MARGIN_MS
  const flight = engine.openFlight<Loaded>(id, { tagSet, readVersion, timeout, background })
  flight.timeouts = { timedOut: () => reportTimeout(ctx) }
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
): Loaded {
  if (raw === undefined) return {}
  try {
    const entry = pack(ctx, raw, readVersion, source)
    return { entry, raw, reason: obstacleTo(ctx, entry) }
  } catch (error) {
    ctx.engine.reporter.callbackFailed(`storing a value of ${ctx.rule.name}`, error)
    return { raw, reason: 'callback-error' }
  }
}

/** Runs the loader, stores its value if that may be, and answers for the waiters. Never rejects. */
export async function load(
  ctx: ValueContext,
  loader: Loader<unknown>,
  readVersion: ReadVersion,
  run?: Run<Loaded>,
  controller = new AbortController(),
): Promise<Loaded> {
  const { engine, rule } = ctx
  const { reporter, clock } = engine
  const route = reporter.route(rule.name)
  const span = reporter.tracing.start('load', { 'herdless.name': rule.name })
  const [started, startedAt] = [clock.monotonic(), clock.now()]
  run?.flight.lead(span?.ref)

  let loaded: Loaded
  try {
    const raw = await within(span, () => timed(ctx, loader, controller))
    const source = { route, costMs: clock.monotonic() - started, span: span?.ref }
    loaded = packed(ctx, raw, readVersion, source)
  } catch (error) {
    loaded = { failure: { error } }
    span?.fail(error)
  }
  const errorType = loaded.failure && reporter.failure(loaded.failure.error).errorType
  const durationMs = reporter.startTimer() === undefined ? undefined : clock.monotonic() - started
  reporter.emit('cache.run', { route, durationMs, errorType })
  span?.set({ 'herdless.waiters': run?.flight.waiting ?? 0 })

  if (!loaded.failure)
    loaded = within(span, () => complete(ctx, loaded, readVersion, startedAt, run?.flight))
  // A second try after a timeout would keep the waiters for twice as long as they allowed.
  else if (controller.signal.aborted) run?.flight.giveUp(loaded, Infinity)
  // An error tells no tags, so any invalidation counts.
  else if (run?.flight.onLastTry) run.flight.giveUp(loaded, readVersion.position + 1)
  else run?.flight.fail(run, 0)
  span?.end()
  return loaded
}

async function timed(
  ctx: ValueContext,
  loader: Loader<unknown>,
  controller: AbortController,
): Promise<unknown> {
  const { loadTimeout, name } = ctx.rule
  if (loadTimeout === undefined) return loader(controller.signal)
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
    return await Promise.race([timeout, loader(controller.signal)])
  } finally {
    cancel()
  }
}

function complete(
  ctx: ValueContext,
  loaded: Loaded,
  readVersion: ReadVersion,
  startedAt: number,
  flight: Flight<Loaded> | undefined,
): Loaded {
  const { engine, id, tagSet, rule } = ctx
  const { entry, reason } = loaded
  if (reason === 'callback-error') {
    flight?.release(0)
    return loaded
  }
  const invalidatedAt = engine.invalidatedAt(entry ?? tagSet, readVersion)
  // A run that nobody waits for any more must not replace what a later one stored.
  const isSuperseded =
    flight?.superseded ||
    ((flight?.ended ?? true) && (engine.peek(id)?.createdAt ?? -Infinity) > startedAt)
  let written: Promise<unknown> | undefined
  if (entry && !reason && !isSuperseded) {
    written = engine.write(id, entry)
    engine.reporter.emit('cache.set', { route: entry.source.route, bytes: entry.body.length })
    ctx.hints.clear(id)
  } else if (!isSuperseded && invalidatedAt === Infinity && flight?.options.background) {
    // What was reloaded is gone or cannot be kept, so the stale value must not go on being given.
    written = engine.remove(id, tagSet, rule.name)
  }
  if (flight && written) flight.written = written
  flight?.complete({ entry }, invalidatedAt)
  return { ...loaded, written }
}
