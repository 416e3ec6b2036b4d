import { Histogram } from '../telemetry/stats/histogram.js'
import type { SliceReport } from '../engine/process-report.js'

/** One point on a chart. Rates are per second, and times are 95th percentiles. */
export interface Point {
  readonly agoMs: number
  readonly served: number
  readonly misses: number
  readonly bypassed: number
  readonly hitRate: number | null
  readonly hitMs: number | null
  readonly missMs: number | null
}

const POINTS = 60
// Skip a slice that has only just begun: a few requests in it would look like a spike.
const SHORTEST_MS = 1000

/**
 * Samples all slices at the same moments, because each process starts its slices at different
 * times.
 */
export function seriesOf(slices: readonly SliceReport[], window: number): Point[] {
  return Array.from({ length: POINTS }, (_, index) => {
    const agoMs = ((POINTS - index - 0.5) * window) / POINTS
    const at = Math.max(agoMs, SHORTEST_MS)
    const over = slices.filter(({ from, to }) => to <= at && at < from)
    const rate = (field: 'served' | 'misses' | 'bypassed') =>
      over.reduce((sum, slice) => sum + (1000 * slice[field]) / (slice.from - slice.to), 0)
    const p95 = (field: 'hit' | 'miss') => {
      const all = over.reduce(
        (histogram, slice) => histogram.mergeJSON(slice[field]),
        new Histogram(),
      )
      return all.isEmpty ? null : all.summary().p95
    }
    const [served, misses] = [rate('served'), rate('misses')]
    const hitRate = served + misses > 0 ? served / (served + misses) : null
    return {
      agoMs,
      served,
      misses,
      bypassed: rate('bypassed'),
      hitRate,
      hitMs: p95('hit'),
      missMs: p95('miss'),
    }
  })
}
