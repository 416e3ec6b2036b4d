import { AsyncResource } from 'node:async_hooks'
import { RENEW_MS } from '../fleet/coordinator.js'
import { fields, invalid, text } from '../options/check.js'
import { positiveDuration } from '../options/duration.js'
import { Commit } from '../read-through/commit.js'
import { within } from '../telemetry/span.js'
import { contextOf, idOf, type ValueContext, type ValueEnv } from './context.js'
import { load, type Loaded } from './load.js'
import { LocalMirror, type Mirror } from './mirror.js'
import type { Loader } from './options.js'
import { reloadTelemetry } from './reload.js'
import { checksOf, extendRule } from './rule.js'
import { checkLoader } from './values.js'

// How long the last value outlives a source that keeps failing.
const KEPT_MS = 30 * 24 * 3_600_000
const SHORTEST_TIMEOUT = 10_000
const FIRST_RETRY_MS = 1000

const MIRROR_CHECKS = checksOf('serializer', 'copy', 'name')
const checkSchedule = fields({
  ...MIRROR_CHECKS,
  ...checksOf('tags', 'tagsFrom', 'loadTimeout', 'maxBytes'),
  every: positiveDuration,
})

export function mirror(env: ValueEnv, key: unknown, options: unknown = {}): Mirror<unknown> {
  const rule = extendRule(env.defaults, fields(MIRROR_CHECKS)(options, 'mirror()'))
  env.engine.modes.add('live')
  return new LocalMirror(contextOf(env, idOf(text(key, 'the key')), rule)).start()
}

export function schedule(
  env: ValueEnv,
  key: unknown,
  loader: unknown,
  options: unknown = {},
): Mirror<unknown> {
  const { every, ...own } = checkSchedule(options, 'schedule()')
  if (every === undefined)
    throw invalid('schedule().every', every, "Give an interval such as '1m'.")
  const rule = {
    ...env.defaults,
    loadTimeout: Math.max(every, SHORTEST_TIMEOUT),
    ...own,
    ttl: every,
    jitter: undefined,
    staleIfError: KEPT_MS,
    isScheduled: true,
  }
  const ctx = contextOf(env, idOf(text(key, 'the key')), rule)
  env.engine.modes.add('live')
  return new Schedule(ctx, checkLoader(loader, 'the loader'), every).start()
}

/** A mirror that also reloads its value, for as long as this process is the fleet's writer. */
class Schedule extends LocalMirror {
  readonly #leaderLock
  /** The loader runs where it was scheduled, and not in the request that invalidated its value. */
  readonly #context = new AsyncResource('herdless.schedule')
  #isWriter = false
  #claiming: Promise<unknown> | undefined
  #loading: AbortController | undefined
  #reloaded: Promise<void> | undefined
  #failures = 0
  #retryAt = -Infinity
  #cancelClaim = () => {}
  #cancelLoad = () => {}

  constructor(
    ctx: ValueContext,
    private readonly loader: Loader<unknown>,
    private readonly every: number,
  ) {
    super(ctx)
    this.#leaderLock = ctx.engine.flights.leaderLock(ctx.id)
  }

  /** The reload waits for a microtask, because the invalidation has not been sent to the stores yet. */
  invalidated(): void {
    if (this.#isWriter) queueMicrotask(() => this.#planNextLoad())
  }

  idle(): Promise<void> | undefined {
    return this.#reloaded
  }

  override async close(): Promise<void> {
    await super.close()
    this.#cancelClaim()
    this.#cancelLoad()
    this.#loading?.abort()
    await this.#claiming
    if (this.#isWriter) await this.#leaderLock?.resign()
  }

  protected override async begin(): Promise<void> {
    await super.begin()
    this.#claiming = this.#claim()
  }

  async #claim(): Promise<void> {
    if (this.stopped) return
    const isWriter = (await this.#leaderLock?.claim()) ?? true
    // The last writer's value may be good for a while yet.
    if (isWriter && !this.#isWriter) await this.fetch()
    this.#isWriter = isWriter
    this.#planNextLoad()
    const clock = this.ctx.engine.peers?.clock
    if (clock && !this.stopped)
      this.#cancelClaim = clock.after(RENEW_MS, () => void (this.#claiming = this.#claim()))
  }

  #planNextLoad(): void {
    this.#cancelLoad()
    if (!this.#isWriter || this.#loading || this.stopped) return
    const { clock, runsInBackground } = this.ctx.engine
    const wait = Math.max(
      (this.entry?.staleAt ?? -Infinity) - clock.now(),
      this.#retryAt - clock.monotonic(),
      runsInBackground ? 0 : FIRST_RETRY_MS,
    )
    if (wait > 0) this.#cancelLoad = clock.after(wait, () => this.#planNextLoad())
    else this.#reloaded = this.#context.runInAsyncScope(() => this.#reload())
  }

  async #reload(): Promise<void> {
    const { ctx, loader } = this
    const { engine, id, rule } = ctx
    const { reporter } = engine
    const loading = (this.#loading = new AbortController())
    if (engine.invalidations.leaseExpired) await engine.invalidations.catchUp(engine.deadline())
    const telemetry = reloadTelemetry(ctx)
    const { span } = telemetry
    const commit = new Commit<Loaded>(ctx, id, engine.invalidations.readVersion(), undefined)
    const { entry, reason, failure, written } = await within(span, () =>
      load(ctx, loader, commit, loading),
    )
    const succeeded = entry !== undefined && reason === undefined
    if (succeeded) {
      engine.announceReplaced(id, written, entry)
      this.#failures = 0
      // A value that was built from a stale one is due again at once, which must not become a spin.
      if (entry.staleAt <= engine.now())
        this.#retryAt = engine.clock.monotonic() + Math.min(FIRST_RETRY_MS, this.every)
    } else if (reason !== 'invalidated' && reason !== 'replica-lag' && !this.stopped) {
      const pause = Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, this.every)
      this.#retryAt = engine.clock.monotonic() + pause
      const error =
        failure?.error ?? new Error(`its value was not stored: ${reason ?? 'undefined'}`)
      within(span, () => reporter.callbackFailed(`a scheduled load of ${rule.name}`, error))
    }
    telemetry.end(succeeded ? 'landed' : 'failed')
    this.#loading = undefined
    // This yields to the event loop, or a loader that invalidates its own value would spin for ever.
    setImmediate(() => this.#planNextLoad()).unref()
  }
}
