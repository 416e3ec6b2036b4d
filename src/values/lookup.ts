import type { ReadVersion } from '../entry/entry.js'
import {
  type Flight,
  MAX_WAITS,
  MAX_WAITS_ELSEWHERE,
  type Outcome,
  type Run,
} from '../flight/flight.js'
import type { Deadline } from '../time/deadline.js'
import type { ValueContext } from './context.js'
import { load, type Loaded, openFlight } from './load.js'
import type { Loader } from './options.js'
import type { ValueEntry } from './pack.js'
import { reload } from './reload.js'
import type { ValueResult } from './report.js'
import { valueIn } from './unpack.js'
import { canStandIn, isDueForReload, slide, useOf } from './use.js'

const MISS: ValueResult = { result: 'miss' }

/** One call's way through the cache: look-up, flight, load, and the answer. */
export class ValueLookup {
  readonly #deadline: Deadline
  #entry: ValueEntry | undefined
  #waitsElsewhere = 0

  /** Without a loader it only looks, and a stale value does not count. */
  constructor(
    private readonly ctx: ValueContext,
    private readonly loader: Loader<unknown> | undefined,
    private readonly isUse = true,
  ) {
    this.#deadline = ctx.engine.deadline()
  }

  /** Never rejects. */
  async answer(): Promise<ValueResult> {
    const { ctx, loader } = this
    const { engine, id, tagSet } = ctx
    const deadline = this.#deadline
    if (engine.leaseExpired) await engine.catchUp(deadline)
    const readVersion = engine.readVersion()
    for (let waits = 0; ; waits++) {
      let answer = this.#use(engine.peek(id))
      if (!answer && engine.remote?.usable && !deadline.spent) {
        const remote = await deadline.race(engine.read(id, tagSet), () => undefined)
        // A run in this process may have landed meanwhile.
        answer = this.#use(remote && engine.isLive(remote) ? remote : engine.peek(id), remote?.tier)
      }
      if (answer || !loader) return answer ?? MISS
      answer = await (waits < MAX_WAITS
        ? this.#fly(loader, readVersion)
        : this.#run(loader, readVersion))
      if (answer) return answer
    }
  }

  /** The answer, if what was found gives one without a load. */
  #use(found: unknown, tier = this.ctx.engine.local?.tier.name): ValueResult | undefined {
    const { ctx, loader } = this
    const { engine, rule } = ctx
    const entry = (this.#entry = found as ValueEntry | undefined)
    const now = engine.now()
    const use = entry && useOf(engine, entry, rule, now)
    if (!entry || !use || (use === 'stale' && !loader)) return undefined
    const value = valueIn(ctx, entry)
    if (value === undefined) return undefined
    if (use === 'hit' && this.isUse) slide(engine, entry, now, ctx.id)
    if (loader && isDueForReload(entry, rule, now)) reload(ctx, loader, entry)
    if (use === 'stale')
      return { result: use, reason: 'stale-while-revalidate', entry, value, tier }
    return this.#waitsElsewhere > 0
      ? { result: 'collapsed', entry, value }
      : { result: use, entry, value, tier }
  }

  /** Joins the run that is under way, or leads one. Undefined means: look again. */
  async #fly(loader: Loader<unknown>, readVersion: ReadVersion): Promise<ValueResult | undefined> {
    const { ctx } = this
    const { engine } = ctx
    const { fleet, remote } = engine
    const deadline = this.#deadline
    const joined = engine.flightFor<Loaded>(ctx.id, readVersion)
    const flight = joined ?? openFlight(ctx, readVersion)
    const contends =
      fleet && remote?.usable && !deadline.spent && this.#waitsElsewhere < MAX_WAITS_ELSEWHERE
    if (!joined && !contends) return this.#run(loader, readVersion, flight.launch(readVersion))

    const waited = this.#wait(flight, readVersion)
    const span = engine.reporter.tracing.active()?.ref
    if (!joined)
      void fleet?.locks.contend(flight, { deadline, span, recheck: () => this.#recheck() })
    const outcome = await waited
    switch (outcome.kind) {
      case 'lead':
        return this.#run(loader, readVersion, outcome.run)
      case 'landed': {
        const { entry, failure } = outcome.result
        const value = entry && valueIn(ctx, entry)
        return entry && value === undefined
          ? undefined
          : { result: 'collapsed', entry, value, failure }
      }
      case 'fall-back':
        return this.#standIn(outcome.cause === 'error' ? 'stale-if-error' : 'handler-timeout')
      case 'released':
        return this.#run(loader, readVersion)
      case 'again':
        if (outcome.elsewhere) this.#waitsElsewhere++
        return undefined
    }
  }

  async #wait(flight: Flight<Loaded>, readVersion: ReadVersion): Promise<Outcome<Loaded>> {
    const { engine, rule } = this.ctx
    const { reporter } = engine
    const [started, startTime] = [reporter.startTimer(), performance.now()]
    const hasFallback = () => this.#entry !== undefined && canStandIn(engine, this.#entry, rule)
    const outcome = await new Promise<Outcome<Loaded>>((wake) =>
      flight.join({ readVersion, hasFallback, wake }),
    )
    // It has only waited for the lock, and got it.
    if (!flight.hadLeader && outcome.kind === 'lead') return outcome
    reporter.emit('cache.wait', {
      route: reporter.route(rule.name),
      durationMs: reporter.since(started),
    })
    const link = [flight.leader, 'leader'] as const
    reporter.tracing
      .start('wait', { 'herdless.outcome': outcome.kind }, { startTime, link })
      ?.end(performance.now())
    return outcome
  }

  async #recheck(): Promise<boolean> {
    const { engine, id, tagSet, rule } = this.ctx
    const entry = (await engine.read(id, tagSet, true)) as ValueEntry | undefined
    return entry !== undefined && useOf(engine, entry, rule, engine.now()) !== undefined
  }

  #run(loader: Loader<unknown>, readVersion: ReadVersion, run?: Run<Loaded>): Promise<ValueResult> {
    const { ctx } = this
    return new Promise((resolve) => {
      const timedOut = () => {
        const stale = this.#standIn('handler-timeout')
        if (stale) resolve(stale)
      }
      if (run) run.timeouts = { timedOut }
      const controller = new AbortController()
      // Another run may land first, and then this one is needless.
      run?.flight.onEnd(() => {
        const { entry } = run.flight.result ?? {}
        if (!entry || entry.readVersion === readVersion || !ctx.engine.isLive(entry)) return
        const value = valueIn(ctx, entry)
        if (value === undefined) return
        resolve({ result: 'collapsed', entry, value })
        controller.abort()
      })
      void load(ctx, loader, readVersion, run, controller).then(
        ({ entry, raw, reason, failure }) => {
          // Its own caller gets it as a hit would, so that the two never differ.
          const value = entry && valueIn(ctx, entry)
          const stale = failure && this.#standIn('stale-if-error')
          resolve(
            stale ?? { ...MISS, entry, reason, failure, value: value === undefined ? raw : value },
          )
        },
      )
    })
  }

  #standIn(reason: 'stale-if-error' | 'handler-timeout'): ValueResult | undefined {
    const { ctx } = this
    const entry = this.#entry
    const value = entry && canStandIn(ctx.engine, entry, ctx.rule) ? valueIn(ctx, entry) : undefined
    return value === undefined ? undefined : { result: 'stale', reason, entry, value }
  }
}
