import { currentScope } from '../dependencies/scope.js'
import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import type { QueueNode } from '../eviction/queue.js'
import { KeyHints } from '../flight/key-hints.js'
import { fields, invalid, text } from '../options/check.js'
import { isDueForRefresh } from '../read-through/freshness.js'
import { describe } from '../telemetry/log.js'
import { within } from '../telemetry/span.js'
import { keptAlive } from '../time/keep-alive.js'
import { BY_VALUE, contextOf, idOf, ofValues, type ValueContext, type ValueEnv } from './context.js'
import { onlyExpires, slide, usabilityOf } from './freshness.js'
import { HitCounter } from './hit-counter.js'
import { lookUpValue } from './lookup.js'
import { Names } from './names.js'
import type { Loader } from './options.js'
import { obstacleTo, pack, type Packed, type ValueEntry } from './pack.js'
import { askingRun, passUp, passUpEntry } from './pass-up.js'
import { report, startSpan } from './report.js'
import {
  BASE_RULE,
  type checkDefaults,
  checksBut,
  checksOf,
  extendRule,
  VALUE_CHECKS,
  type ValueRule,
} from './rule.js'
import { type Source, sourceOf } from './source.js'
import { type Decoded, unpack } from './unpack.js'
import { answerBy, type Way, wayOf } from './ways.js'

const MAX_HINTS = 10_000

const CHECKS = {
  get: fields(checksOf('maxAge', 'serializer', 'copy', 'name')),
  set: fields(checksBut('maxAge', 'loadTimeout', 'refreshAhead', 'copy', 'mode', 'verify')),
  getOrSet: fields(VALUE_CHECKS),
}

export function checkLoader(loader: unknown, name: string): Loader<unknown> {
  if (typeof loader === 'function') return loader as Loader<unknown>
  throw invalid(name, loader, 'Use a function that returns the value, such as () => db.find(id).')
}

/** The values of one cache. */
export class Values implements ValueEnv {
  readonly defaults: ValueRule
  readonly hints: KeyHints
  readonly names = new Names()
  readonly #hits: HitCounter

  constructor(
    readonly engine: Engine,
    defaults: ReturnType<typeof checkDefaults> = {},
    readonly observesValues = true,
  ) {
    this.defaults = { ...BASE_RULE, ...defaults }
    this.hints = new KeyHints(MAX_HINTS, engine.clock)
    this.#hits = new HitCounter(engine)
  }

  async get(key: unknown, options: unknown): Promise<unknown> {
    const [id, rule] = [idOf(text(key, 'the key')), this.#ruleFor('get', options)]
    this.engine.modes.add('live')
    return this.fastHit(id, rule) ?? this.getOrLoad(contextOf(this, id, rule), 'get')
  }

  /** This does not count as a use of the value, so a sliding expiry stays where it is. */
  async has(key: unknown, options: unknown): Promise<boolean> {
    const ctx = contextOf(this, idOf(text(key, 'the key')), this.#ruleFor('get', options))
    const span = startSpan(ctx, 'has')
    const run = askingRun(this)
    const answer = await keptAlive(within(span, () => lookUpValue(ctx, undefined, false)))
    const { result } = answer
    if (run) passUp(run, ctx, answer)
    span?.set({ 'herdless.result': result }).end()
    return result === 'hit'
  }

  async getOrSet(key: unknown, loader: unknown, options: unknown): Promise<unknown> {
    const [id, rule] = [idOf(text(key, 'the key')), this.#ruleFor('getOrSet', options)]
    const load = checkLoader(loader, 'the loader')
    const way = wayOf(rule)
    return (
      (way === 'cached' ? this.fastHit(id, rule) : undefined) ??
      this.getOrLoad(contextOf(this, id, rule), 'getOrSet', sourceOf(load), way)
    )
  }

  /** The old value is invalidated first, so that no process and no load under way brings it back. */
  async set(key: unknown, value: unknown, options: unknown) {
    const { engine } = this
    const ctx = contextOf(this, idOf(text(key, 'the key')), this.#ruleFor('set', options))
    if (value === undefined) return { ...(await this.delete(ctx)), stored: false }
    return this.#observed(ctx, 'set', async (span) => {
      const source = { route: engine.reporter.route(ctx.rule.name), costMs: 0, span }
      let made: Packed
      try {
        made = pack(ctx, value, engine.invalidations.readVersion(), source)
      } catch (cause) {
        throw new TypeError(`herdless: set() cannot store this value: ${describe(cause)}`, {
          cause,
        })
      }
      if (engine.invalidations.leaseExpired) await engine.invalidations.catchUp(engine.deadline())
      const confirmed = engine.invalidations.invalidate(ofValues(ctx.key), BY_VALUE)
      const readVersion = engine.invalidations.readVersion()
      const entry = { ...made.entry, readVersion, checkedTo: readVersion.position }
      const stored = !engine.entries.closed && obstacleTo(ctx, { ...made, entry }) === undefined
      if (stored) {
        await engine.entries.write(ctx.id, entry)
        engine.reporter.emit('cache.set', { route: source.route, bytes: entry.body.length })
      }
      return { confirmed: await confirmed, stored }
    })
  }

  /** `aliases` are the keys of other values that go with it. */
  delete(ctx: ValueContext, aliases: readonly string[] = []) {
    const { engine, id, key, tagSet, rule } = ctx
    return this.#observed(ctx, 'delete', async () => {
      const confirmed = engine.invalidations.invalidate(ofValues(key, ...aliases), BY_VALUE)
      await engine.entries.remove(id, tagSet, rule.name)
      return { confirmed: await confirmed }
    })
  }

  /** Returns a fresh value from memory with the least work, or undefined if more is needed. */
  fastHit(
    id: string | QueueNode<Entry>,
    rule: ValueRule,
    hits = this.#hits,
  ): Promise<unknown> | undefined {
    const { engine } = this
    const { isCutOff } = engine.invalidations
    if ((isCutOff && engine.invalidations.leaseExpired) || engine.reporter.tracing.on)
      return undefined
    const now = engine.now()
    const entry = engine.entries.local?.get(id, now) as ValueEntry | undefined
    if (entry === undefined || engine.sql?.isUncommitted(entry)) return undefined
    const decoded = entry.derived as Decoded | undefined
    const isPlainHit = decoded?.plainFor === rule && now < entry.staleAt && !isCutOff
    const promise = isPlainHit
      ? decoded.promise
      : this.#freshValue(entry, rule, now, typeof id !== 'string')
    if (promise === undefined) return undefined
    hits.count(entry, rule.name, now)
    const run = askingRun(this)
    if (run) passUpEntry(run, this, rule, entry)
    return promise
  }

  async getOrLoad(
    ctx: ValueContext,
    operation: string,
    source?: Source,
    way: Way = 'cached',
  ): Promise<unknown> {
    if (source) this.engine.modes.add(ctx.rule.mode)
    const started = this.engine.reporter.startTimer()
    const span = startSpan(ctx, operation)
    const run = askingRun(this)
    const answer = await keptAlive(within(span, () => answerBy(way, ctx, source)))
    if (run) passUp(run, ctx, answer)
    if (way === 'real') span?.end()
    else report(ctx, answer, started, span)
    // Inside a handler, its response waits instead.
    if (this.engine.freezesAfterAnswer && way !== 'shadow' && !currentScope()?.isOpen)
      await keptAlive(Promise.resolve(this.engine.flush()))
    if (answer.failure) throw answer.failure.error
    return answer.value
  }

  /**
   * Makes every check of a hit, and notes on the entry if later hits under this rule need only its
   * expiry checked. Only a wrapped function's rule is noted, since others may last for one call.
   */
  #freshValue(
    entry: ValueEntry,
    rule: ValueRule,
    now: number,
    isWrapped: boolean,
  ): Promise<unknown> | undefined {
    if (usabilityOf(this, entry, rule, now) !== 'fresh') return undefined
    if (rule.refreshAhead && isDueForRefresh(entry, rule.refreshAhead, now)) return undefined
    const value = unpack(this, rule, entry)
    if (value === undefined) return undefined
    slide(this.engine, entry, now, entry.localKey)
    const decoded = rule.copy ? undefined : (entry.derived as Decoded | undefined)
    if (!decoded?.promise) return Promise.resolve(value)
    if (isWrapped && onlyExpires(entry, rule)) decoded.plainFor = rule
    return decoded.promise
  }

  #ruleFor(method: keyof typeof CHECKS, options: unknown): ValueRule {
    if (options === undefined) return this.defaults
    return extendRule(this.defaults, CHECKS[method](options, `${method}()`))
  }

  async #observed<T>(
    ctx: ValueContext,
    operation: string,
    work: (span: string | undefined) => Promise<T>,
  ): Promise<T> {
    const span = startSpan(ctx, operation)
    try {
      return await keptAlive(within(span, () => work(span?.ref)))
    } catch (error) {
      span?.fail(error)
      throw error
    } finally {
      span?.end()
    }
  }
}
