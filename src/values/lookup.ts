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
  readonly #patience: Deadline
  #entry: ValueEntry | undefined
  #waitsElsewhere = 0

  /** Without a loader it only looks, and a stale value does not count. */
  constructor(
    private readonly item: ValueContext,
    private readonly loader: Loader<unknown> | undefined,
    private readonly isUse = true,
  ) {
    this.#patience = item.engine.patience()
  }

  /** Never rejects. */
  async answer(): Promise<ValueResult> {
    const { item, loader } = this
    const { engine, id, subject } = item
    const patience = this.#patience
    if (engine.isBehind) await engine.catchUp(patience)
    const stamp = engine.stamp()
    for (let waits = 0; ; waits++) {
      let answer = this.#use(engine.peek(id))
      if (!answer && engine.far?.usable && !patience.spent) {
        const far = await patience.race(engine.read(id, subject), () => undefined)
        // A run in this process may have landed meanwhile.
        answer = this.#use(far && engine.isLive(far) ? far : engine.peek(id), far?.tier)
      }
      if (answer || !loader) return answer ?? MISS
      answer = await (waits < MAX_WAITS ? this.#fly(loader, stamp) : this.#run(loader, stamp))
      if (answer) return answer
    }
  }

  /** The answer, if what was found gives one without a load. */
  #use(found: unknown, tier = this.item.engine.near?.tier.name): ValueResult | undefined {
    const { item, loader } = this
    const { engine, rule } = item
    const entry = (this.#entry = found as ValueEntry | undefined)
    const now = engine.now()
    const use = entry && useOf(engine, entry, rule, now)
    if (!entry || !use || (use === 'stale' && !loader)) return undefined
    const value = valueIn(item, entry)
    if (value === undefined) return undefined
    if (use === 'hit' && this.isUse) slide(engine, entry, now, item.id)
    if (loader && isDueForReload(entry, rule, now)) reload(item, loader, entry)
    if (use === 'stale')
      return { result: use, reason: 'stale-while-revalidate', entry, value, tier }
    return this.#waitsElsewhere > 0
      ? { result: 'collapsed', entry, value }
      : { result: use, entry, value, tier }
  }

  /** Joins the run that is under way, or leads one. Undefined means: look again. */
  async #fly(loader: Loader<unknown>, stamp: ReadVersion): Promise<ValueResult | undefined> {
    const { item } = this
    const { engine } = item
    const { fleet, far } = engine
    const patience = this.#patience
    const joined = engine.flightFor<Loaded>(item.id, stamp)
    const flight = joined ?? openFlight(item, stamp)
    const contends =
      fleet && far?.usable && !patience.spent && this.#waitsElsewhere < MAX_WAITS_ELSEWHERE
    if (!joined && !contends) return this.#run(loader, stamp, flight.launch(stamp))

    const waited = this.#wait(flight, stamp)
    const span = engine.reporter.tracing.active()?.ref
    if (!joined)
      void fleet?.locks.contend(flight, { patience, span, recheck: () => this.#recheck() })
    const outcome = await waited
    switch (outcome.kind) {
      case 'lead':
        return this.#run(loader, stamp, outcome.run)
      case 'landed': {
        const { entry, failure } = outcome.result
        const value = entry && valueIn(item, entry)
        return entry && value === undefined
          ? undefined
          : { result: 'collapsed', entry, value, failure }
      }
      case 'fall-back':
        return this.#standIn(outcome.cause === 'error' ? 'stale-if-error' : 'handler-timeout')
      case 'released':
        return this.#run(loader, stamp)
      case 'again':
        if (outcome.elsewhere) this.#waitsElsewhere++
        return undefined
    }
  }

  async #wait(flight: Flight<Loaded>, stamp: ReadVersion): Promise<Outcome<Loaded>> {
    const { engine, rule } = this.item
    const { reporter } = engine
    const [started, startTime] = [reporter.startTimer(), performance.now()]
    const hasFallback = () => this.#entry !== undefined && canStandIn(engine, this.#entry, rule)
    const outcome = await new Promise<Outcome<Loaded>>((wake) =>
      flight.join({ stamp, hasFallback, wake }),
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
    const { engine, id, subject, rule } = this.item
    const entry = (await engine.read(id, subject, true)) as ValueEntry | undefined
    return entry !== undefined && useOf(engine, entry, rule, engine.now()) !== undefined
  }

  #run(loader: Loader<unknown>, stamp: ReadVersion, run?: Run<Loaded>): Promise<ValueResult> {
    const { item } = this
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
        if (!entry || entry.stamp === stamp || !item.engine.isLive(entry)) return
        const value = valueIn(item, entry)
        if (value === undefined) return
        resolve({ result: 'collapsed', entry, value })
        controller.abort()
      })
      void load(item, loader, stamp, run, controller).then(({ entry, raw, reason, failure }) => {
        // Its own caller gets it as a hit would, so that the two never differ.
        const value = entry && valueIn(item, entry)
        const stale = failure && this.#standIn('stale-if-error')
        resolve(
          stale ?? { ...MISS, entry, reason, failure, value: value === undefined ? raw : value },
        )
      })
    })
  }

  #standIn(reason: 'stale-if-error' | 'handler-timeout'): ValueResult | undefined {
    const { item } = this
    const entry = this.#entry
    const value =
      entry && canStandIn(item.engine, entry, item.rule) ? valueIn(item, entry) : undefined
    return value === undefined ? undefined : { result: 'stale', reason, entry, value }
  }
}
