import type { Clock } from '../time/clock.js'
import type { CacheEvent, CacheGauges, Collector, EventFields, EventType } from './events.js'
import { Labels, typeOf } from './labels.js'
import { describe, isDebugOn, log, type Logger, messageOf } from './log.js'
import { hasMeters, otelMetrics } from './otel-metrics.js'
import { RouteNotes } from './route-notes.js'
import type { Statistics } from './stats/statistics.js'
import type { Tracing } from './tracing.js'
import { UncachedPaths } from './uncached-paths.js'

export interface ReporterSettings {
  readonly name: string
  readonly clock: Clock
  readonly logger: Logger | undefined
  /** If undefined, all metrics are turned off. */
  readonly statistics: Statistics | undefined
  readonly collectors: readonly Collector[]
  readonly sampleRate: number
  readonly tracing: Tracing
}

type Listener = (event: CacheEvent) => unknown

const ALWAYS_SHOWN: readonly EventType[] = [
  'breaker.open',
  'breaker.close',
  'config.warning',
  'invalidation.lost',
]

const MAX_ROUTES = 500
const MAX_ERROR_TYPES = 50
const MAX_WARNINGS = 1000

/**
 * Dispatches a cache's events to its collectors, listeners and logger, and contains their errors.
 */
export class Reporter {
  readonly name: string
  readonly tracing: Tracing
  #logger: Logger | undefined
  #version = 0
  readonly #hasUserCollectors: boolean
  readonly #clock: Clock
  readonly statistics: Statistics | undefined
  /** Recently uncached paths. They are tracked only while statistics are on. */
  readonly refusals: UncachedPaths | undefined
  readonly notes = new RouteNotes()
  readonly #collectors: readonly Collector[]
  readonly #sampleRate: number
  /**
   * Each list is copied on write, so a listener can unsubscribe while an event is being dispatched.
   */
  readonly #listeners = new Map<EventType, readonly Listener[]>()
  readonly #routes = new Labels(MAX_ROUTES)
  readonly #errorTypes = new Labels(MAX_ERROR_TYPES)
  readonly #warned = new Set<string>()
  readonly #broken = new WeakSet<object>()

  constructor(settings: ReporterSettings) {
    this.name = settings.name
    this.tracing = settings.tracing
    this.tracing.onError = (error) => this.#observerFailed(this.tracing, 'a span processor', error)
    this.#logger = settings.logger
    this.#clock = settings.clock
    this.statistics = settings.statistics
    this.refusals = settings.statistics && new UncachedPaths()
    this.#collectors = settings.statistics
      ? [settings.statistics, otelMetrics, ...settings.collectors]
      : []
    this.#hasUserCollectors = settings.collectors.length > 0
    this.#sampleRate = settings.sampleRate
  }

  /** This changes whenever a tally from `tallyFor` may no longer be used. */
  get version(): number {
    return this.#version
  }

  discardTallies(): void {
    this.#version++
  }

  /** Logs to a framework's logger, unless the cache already has one. */
  useDefaultLogger(logger: Logger): void {
    this.#logger ??= logger
  }

  /** True if any collector, listener or logger would receive events. */
  get hasListeners(): boolean {
    return this.#collectors.length > 0 || this.#logger !== undefined || this.#listeners.size > 0
  }

  /**
   * Returns a start time for `since`, or undefined if this operation is not sampled or nobody
   * listens.
   */
  startTimer(clock = this.#clock): number | undefined {
    return this.sample() ? clock.monotonic() : undefined
  }

  /** Decides whether one operation's duration is reported. */
  sample(): boolean {
    return (this.#sampleRate === 1 || Math.random() < this.#sampleRate) && this.hasListeners
  }

  /** The time that an event carries. */
  now(): number {
    return this.#clock.monotonic()
  }

  since(started: number | undefined, clock = this.#clock): number | undefined {
    return started === undefined ? undefined : clock.monotonic() - started
  }

  route(template: string | undefined): string | undefined {
    return template === undefined ? undefined : this.#routes.of(template)
  }

  emit<Type extends EventType>(type: Type, fields: EventFields[Type]): void {
    const event = { type, cache: this.name, at: this.#clock.monotonic(), ...fields } as CacheEvent
    this.publish(event)
    if (!this.#logger) this.#warn(event)
  }

  /** The events of every hit and miss are built whole by their callers, since a spread is slow. */
  publish(event: CacheEvent): void {
    for (const collector of this.#collectors) {
      try {
        const result: unknown = collector.record(event)
        if (result !== undefined) this.#watch(collector, 'a collector', result)
      } catch (error) {
        this.#observerFailed(collector, 'a collector', error)
      }
    }
    if (this.#listeners.size > 0) {
      for (const listener of this.#listeners.get(event.type) ?? []) {
        this.#guard(listener, `a listener for ${event.type}`, () => listener(event))
      }
    }
    if (!this.#logger) return
    try {
      log(this.#logger, event)
    } catch (error) {
      this.#warnOnce('logger', `the logger failed: ${describe(error)}`)
    }
  }

  /**
   * Returns a tally that the caller may increment instead of emitting more events like this one.
   * Returns undefined if anything other than the built-in statistics needs those events.
   */
  tallyFor(event: CacheEvent) {
    const isQuiet = !this.#hasUserCollectors && !this.#listeners.has(event.type) && !hasMeters()
    const isLogged = this.#logger !== undefined && isDebugOn(this.#logger)
    return isQuiet && !isLogged ? this.statistics?.tallyFor(event) : undefined
  }

  on(type: EventType, listener: Listener): () => void {
    this.#version++
    const own: Listener = (event) => listener(event)
    this.#listeners.set(type, [...(this.#listeners.get(type) ?? []), own])
    return () => {
      const rest = this.#listeners.get(type)?.filter((other) => other !== own) ?? []
      if (rest.length > 0) this.#listeners.set(type, rest)
      else this.#listeners.delete(type)
    }
  }

  attach(gauges: CacheGauges): void {
    for (const one of this.#collectors) this.#guard(one, 'a collector', () => one.attach?.(gauges))
  }

  async detach(gauges: CacheGauges): Promise<void> {
    for (const one of this.#collectors) {
      try {
        await one.detach?.(gauges)
      } catch (error) {
        this.#observerFailed(one, 'a collector', error)
      }
    }
  }

  failure(error: unknown) {
    return { error, errorType: this.#errorTypes.of(typeOf(error)) }
  }

  /** Reports that a user's callback threw, or returned something unusable. */
  callbackFailed(callback: string, error: unknown): void {
    this.tracing.active()?.fail(error)
    this.emit('callback.error', { callback, ...this.failure(error) })
  }

  /** Reports a set-up that is probably a mistake. Each message is reported once. */
  warn(message: string): void {
    if (this.#warned.has(message) || this.#warned.size >= MAX_WARNINGS) return
    this.#warned.add(message)
    this.emit('config.warning', { message })
  }

  #guard(observer: object, what: string, call: () => unknown): void {
    try {
      this.#watch(observer, what, call())
    } catch (error) {
      this.#observerFailed(observer, what, error)
    }
  }

  #watch(observer: object, what: string, result: unknown): void {
    if (result instanceof Promise)
      result.catch((error) => this.#observerFailed(observer, what, error))
  }

  /**
   * Reports each observer's failure only once. The observer receives that report too, and could
   * otherwise fail in a loop.
   */
  #observerFailed(observer: object, callback: string, error: unknown): void {
    if (this.#broken.has(observer)) return
    this.#broken.add(observer)
    this.emit('callback.error', { callback, ...this.failure(error) })
  }

  /** Without a logger, emits process warnings for the events that are too important to drop. */
  #warn(event: CacheEvent): void {
    if (event.type === 'callback.error') this.#warnOnce(event.callback, messageOf(event))
    else if (event.type === 'cache.mismatch')
      this.#warnOnce(`${event.kind} ${event.route}`, messageOf(event))
    else if (ALWAYS_SHOWN.includes(event.type)) warn(messageOf(event))
  }

  #warnOnce(topic: string, message: string): void {
    if (this.#warned.has(topic) || this.#warned.size >= MAX_WARNINGS) return
    this.#warned.add(topic)
    warn(message)
  }
}

function warn(message: string): void {
  process.emitWarning(message, 'HerdlessWarning')
}
