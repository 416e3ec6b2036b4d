import type { Engine } from '../engine/engine.js'
import type { Tally } from '../telemetry/stats/tally.js'
import type { ValueEntry } from './pack.js'

/**
 * Counts local-tier hits cheaply. Hits are not timed, and while only the built-in statistics are
 * listening, all hits in one millisecond share one event. Timing a hit or creating an event would
 * each take as long as the hit itself.
 */
export class HitCounter {
  #tally: Tally | undefined
  #name = ''
  #at = NaN
  #version = NaN

  constructor(private readonly engine: Engine) {}

  count({ source }: ValueEntry, name: string, now: number): void {
    const tally = this.#tally
    const { version } = this.engine.reporter
    if (tally === undefined || now !== this.#at || name !== this.#name || version !== this.#version)
      return this.#publish(name, source.costMs, now)
    tally.count++
    tally.savedMs += source.costMs
  }

  #publish(name: string, savedMs: number, now: number): void {
    const { reporter, clock, entries } = this.engine
    if (!reporter.hasListeners) return
    const event = {
      type: 'cache.hit',
      cache: reporter.name,
      at: clock.monotonic(),
      route: reporter.route(name),
      durationMs: undefined,
      reason: undefined,
      tier: entries.local?.tier.name,
      notModified: false,
      savedMs,
    } as const
    reporter.publish(event)
    this.#tally = reporter.tallyFor(event)
    this.#name = name
    this.#at = now
    this.#version = reporter.version
  }
}
