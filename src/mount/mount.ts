import { AsyncResource } from 'node:async_hooks'
import { isPromise } from 'node:util/types'
import { type Cache, engineOf, implicitCache } from '../cache.js'
import { followOutsideCalls } from '../dependencies/outside-calls.js'
import type { Departures } from '../engine/departures.js'
import type { Engine } from '../engine/engine.js'
import { KeyHints } from '../flight/key-hints.js'
import { HeadCache } from '../host/head-cache.js'
import { runtimeFault } from '../host/self-check.js'
import { asGiven, boolean, count, fields } from '../options/check.js'
import { returnedTags } from '../options/tags.js'
import type { Limits } from '../rules/options.js'
import { type Routing, RuleSet } from '../rules/rule-set.js'
import { type Rule, RULE_CHECKS, type UserCallback } from '../rules/rule.js'
import { type Params, paramsFor } from '../rules/template.js'
import type { Exchange } from '../wire/exchange.js'
import { OuterLayers } from '../wire/outer-layers.js'
import { StreamBudget } from '../wire/stream-buffer.js'
import { watchArrivals } from './arrival.js'
import { AdviceEvidence } from './report/evidence.js'
import { Compressor } from './stored/compressor.js'
import { Downloads } from './stored/downloads.js'
import { Owners } from './stored/owner.js'
import { Sharing } from './stored/sharing.js'
import { SlowStreams } from './stored/slow-streams.js'
import { VariantUse } from './stored/variant-use.js'

const DEFAULT_LIMITS: Required<Limits> = {
  bodyBytes: 8 * 2 ** 20,
  requestBodyBytes: 64 * 2 ** 10,
  keyBytes: 8 * 2 ** 10,
  queryParameters: 256,
  tags: 256,
  headBytes: 4096,
  variants: 32,
  captureBytes: 24 * 2 ** 20,
  waiters: 10_000,
  marks: 10_000,
}

export function limitsFrom(given: Limits = {}): Required<Limits> {
  // Or a higher limit on bodies would do nothing for streamed ones.
  const captureBytes = Math.max(DEFAULT_LIMITS.captureBytes, 3 * (given.bodyBytes ?? 0))
  return { ...DEFAULT_LIMITS, captureBytes, ...given }
}

const MAX_HEADER_WARNINGS = 16

export const checkMountOptions = fields({
  cache: asGiven,
  enabled: boolean,
  routes: asGiven,
  limits: fields(Object.fromEntries(Object.keys(DEFAULT_LIMITS).map((name) => [name, count]))),
  ...RULE_CHECKS,
})

/** Stands for the result of a user's function that threw. */
export const FAILED = Symbol('failed')

/** One mounted middleware or plugin, with the state that all its requests share. */
export class Mount {
  readonly cache: Cache
  readonly engine: Engine
  /** False if `enabled` is off, for this mount or for its cache. */
  readonly isEnabled: boolean
  readonly ruleSet: RuleSet
  readonly limits: Required<Limits>
  readonly hints: KeyHints
  readonly slowStreams = new SlowStreams()
  readonly owners: Owners
  readonly departures: Departures
  readonly variantUse = new VariantUse()
  readonly encodings: Compressor
  readonly sharing: Sharing
  readonly headCache = new HeadCache()
  readonly outerLayers = new OuterLayers()
  /** The async context of start-up, so that a refresh inherits no request's. */
  readonly background = new AsyncResource('herdless.refresh')
  /** The `Vary` last seen under each rule. It predicts which variant to read from a remote tier. */
  readonly lastVary = new WeakMap<Rule, readonly string[]>()
  /** The flight keys for which a request in shadow mode would be leading a flight. */
  readonly shadowLeaders = new Set<string>()
  readonly evidence: AdviceEvidence
  readonly streams: StreamBudget
  readonly downloads: Downloads
  /** False if the runtime failed the self-check, so that no response can be stored. */
  readonly isSupported: boolean
  readonly #warnedHeaders = new Set<string>()

  constructor(options: unknown, routing: Routing) {
    const { cache, enabled = true, routes, limits, ...defaults } = checkMountOptions(options, '')
    this.cache = (cache === undefined ? implicitCache(enabled) : cache) as Cache
    this.engine = engineOf(this.cache, 'cache')
    this.isEnabled = enabled && this.engine.isEnabled
    this.ruleSet = new RuleSet(defaults, routes, routing, {
      warn: (text) => this.engine.reporter.warn(text),
      added: (rule) => {
        this.engine.modes.add(rule.mode)
        if (rule.mode === 'shadow' && this.isEnabled) followOutsideCalls()
        if (typeof rule.safe === 'object') rule.safe.watchOtherWrites(this.engine, rule)
      },
    })
    this.owners = new Owners(this.engine, this.ruleSet.defaults)
    this.departures = this.engine.entries.departures
    this.limits = limitsFrom(limits)
    this.hints = new KeyHints(this.limits.marks, this.engine.clock)
    this.evidence = new AdviceEvidence(this.engine, this.ruleSet, options as object)
    this.sharing = new Sharing(this.engine)
    this.encodings = new Compressor(this.engine)
    this.downloads = new Downloads(this.engine, this.limits.captureBytes)
    this.streams = new StreamBudget(this.limits, this.engine.clock)
    this.engine.addMountOptions({ ...(options as object), cache: undefined })
    if (this.engine.isEnabled) watchArrivals(this.engine)
    const fault = this.isEnabled ? runtimeFault() : undefined
    this.isSupported = fault === undefined
    if (fault !== undefined)
      this.engine.reporter.warn(
        `no response is cached, because in this runtime ${fault}. Run the app on Node.js. ` +
          'Values and wrapped functions are cached as usual.',
      )
  }

  /** For an adapter whose earlier middleware may load sessions and parse bodies unseen. */
  watchFromServer(): void {
    const { engine, ruleSet, limits } = this
    const bodyBytes = ruleSet.readsBodies ? limits.requestBodyBytes : 0
    if (engine.isEnabled) watchArrivals(engine, { sessions: ruleSet.hasAudience, bodyBytes })
  }

  /** Any client can make up header names, so only the first few are reported. */
  warnOfHeader(name: string, message: string): void {
    if (this.#warnedHeaders.size >= MAX_HEADER_WARNINGS || this.#warnedHeaders.has(name)) return
    this.#warnedHeaders.add(name)
    this.engine.reporter.warn(message)
  }

  /**
   * Calls a user's function, with `params` as the request's parameters for as long as it runs. What
   * it throws is reported, and fails no request.
   */
  call({ option, call }: UserCallback, exchange: Exchange, params: Params, body?: Buffer): unknown {
    const request = exchange.request as { params?: unknown }
    const current = request.params
    // Express knows a route's parameters only while the request is in that route.
    if (current !== params) request.params = paramsFor(current, params)
    try {
      const result = call(request, exchange.response, body)
      if (!isPromise(result)) return result
      result.catch(() => {})
      throw new TypeError('it returned a promise, and must be synchronous')
    } catch (error) {
      this.engine.reporter.callbackFailed(option, error)
      return FAILED
    } finally {
      request.params = current
    }
  }

  /** The tags that a user's function gives, or undefined if it failed. */
  tagsFrom(source: UserCallback, exchange: Exchange, params: Params): string[] | undefined {
    const given = this.call(source, exchange, params)
    if (given === FAILED) return undefined
    try {
      return returnedTags(given, 'its result')
    } catch (error) {
      this.engine.reporter.callbackFailed(source.option, error)
      return undefined
    }
  }
}
