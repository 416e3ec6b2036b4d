import type { Engine } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import { KeyHints } from '../flight/key-hints.js'
import { keptAlive } from '../time/keep-alive.js'
import type { Slot } from '../eviction/queue.js'
import { fields, invalid, text } from '../options/check.js'
import { describe } from '../telemetry/log.js'
import { within } from '../telemetry/span.js'
import { ValueLookup } from './lookup.js'
import { HitCounter } from './hit-counter.js'
import { idOf, type ValueContext, contextOf, ofValue, type ValueEnv } from './context.js'
import type { Loader } from './options.js'
import { obstacleTo, pack, type ValueEntry } from './pack.js'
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
import { type Decoded, unpack } from './unpack.js'
import { isDueForReload, slide, useOf } from './use.js'

const MAX_MARKS = 10_000

const CHECKS = {
  get: fields(checksOf('maxAge', 'serializer', 'copy', 'name')),
  set: fields(checksBut('maxAge', 'loadTimeout', 'refreshAhead', 'copy')),
  getOrSet: fields(VALUE_CHECKS),
}

export function checkLoader(loader: unknown, name: string): Loader<unknown> {
  if (typeof loader === 'function') return loader as Loader<unknown>
  throw invalid(name, loader, 'Use a function that gives the value, such as () => db.find(id).')
}

/** The values of one cache. */
export class Values implements ValueEnv {
  readonly defaults: ValueRule
  readonly hints: KeyHints
  /** How many wrapped functions have each name. */
  readonly names = new Map<string, number>()
  readonly #hits: HitCounter

  constructor(
    readonly engine: Engine,
    defaults: ReturnType<typeof checkDefaults> = {},
  ) {
    this.defaults = { ...BASE_RULE, ...defaults }
    this.hints = new KeyHints(MAX_MARKS, engine.clock)
    this.#hits = new HitCounter(engine)
  }

  async get(key: unknown, options: unknown): Promise<unknown> {
    const [id, rule] = [idOf(text(key, 'the key')), this.#ruleFor('get', options)]
    return this.fastHit(id, rule) ?? this.getOrLoad(contextOf(this, id, rule), 'get')
  }

  /** It counts as no use of the value. */
  async has(key: unknown, options: unknown): Promise<boolean> {
    const ctx = contextOf(this, idOf(text(key, 'the key')), this.#ruleFor('get', options))
    const span = startSpan(ctx, 'has')
    const { result } = await keptAlive(
      within(span, () => new ValueLookup(ctx, undefined, false).answer()),
    )
    span?.set({ 'herdless.result': result }).end()
    return result === 'hit'
  }

  async getOrSet(key: unknown, loader: unknown, options: unknown): Promise<unknown> {
    const [id, rule] = [idOf(text(key, 'the key')), this.#ruleFor('getOrSet', options)]
    const load = checkLoader(loader, 'the loader')
    return this.fastHit(id, rule) ?? this.getOrLoad(contextOf(this, id, rule), 'getOrSet', load)
  }

  /** The old value is invalidated first, so that no process and no load under way brings it back. */
  async set(key: unknown, value: unknown, options: unknown) {
    const { engine } = this
    const ctx = contextOf(this, idOf(text(key, 'the key')), this.#ruleFor('set', options))
    if (value === undefined) return { ...(await this.delete(ctx)), stored: false }
    return this.#observed(ctx, 'set', async (span) => {
      const source = { route: engine.reporter.route(ctx.rule.name), costMs: 0, span }
      let entry: ValueEntry
      try {
        entry = pack(ctx, value, engine.readVersion(), source)
      } catch (cause) {
        throw new TypeError(`herdless: set() cannot store this value: ${describe(cause)}`, {
          cause,
        })
      }
      if (engine.leaseExpired) await engine.catchUp(engine.deadline())
      const confirmed = engine.invalidate(ofValue(ctx.key))
      const readVersion = engine.readVersion()
      entry = { ...entry, readVersion, checkedTo: readVersion.position }
      const stored = obstacleTo(ctx, entry) === undefined
      if (stored) {
        await engine.write(ctx.id, entry)
        engine.reporter.emit('cache.set', { route: source.route, bytes: entry.body.length })
      }
      return { confirmed: await confirmed, stored }
    })
  }

  delete(ctx: ValueContext) {
    const { engine, id, key, tagSet, rule } = ctx
    return this.#observed(ctx, 'delete', async () => {
      const confirmed = engine.invalidate(ofValue(key))
      await engine.remove(id, tagSet, rule.name)
      return { confirmed: await confirmed }
    })
  }

  /** A fresh value in memory, with the least work. Whatever is not that simple gives undefined. */
  fastHit(
    id: string | Slot<Entry>,
    rule: ValueRule,
    hits = this.#hits,
  ): Promise<unknown> | undefined {
    const { engine } = this
    if (engine.leaseExpired || engine.reporter.tracing.on) return undefined
    const now = engine.now()
    const entry = engine.local?.get(id, now) as ValueEntry | undefined
    if (entry === undefined || useOf(engine, entry, rule, now) !== 'hit') return undefined
    if (rule.refreshAhead && isDueForReload(entry, rule, now)) return undefined
    let promise = rule.copy ? undefined : (entry.derived as Decoded | undefined)?.promise
    if (promise === undefined) {
      const value = unpack(this, rule, entry)
      if (value === undefined) return undefined
      promise = Promise.resolve(value)
    }
    if (entry.meta.slide !== undefined) slide(engine, entry, now, entry.localKey)
    hits.count(entry, rule.name, now)
    return promise
  }

  async getOrLoad(
    ctx: ValueContext,
    operation: string,
    loader?: Loader<unknown>,
  ): Promise<unknown> {
    const started = this.engine.reporter.startTimer()
    const span = startSpan(ctx, operation)
    const answer = await keptAlive(within(span, () => new ValueLookup(ctx, loader).answer()))
    report(ctx, answer, started, span)
    if (answer.failure) throw answer.failure.error
    return answer.value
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
