import type { Engine } from '../../engine/engine.js'
import type { Entry } from '../../entry/entry.js'
import { tablesIn } from '../../entry/sql-tags.js'

const MAX_KEYS = 1000
/** A route is judged after this many runs that writes to one table made necessary. */
const SAMPLE = 50
const MAX_HITS = 5

interface Sample {
  /** The route's hits when the sample began. */
  readonly hits: number
  readonly size: number
  readonly runs: Map<string, number>
}

/** Reports a table that is written so often that a route's entries are gone before they are used. */
export class HotTables {
  /** The log's position at each recent key's last run. */
  readonly #lastRun = new Map<string, number>()
  readonly #samples = new Map<string, Sample>()

  constructor(private readonly engine: Engine) {}

  /** Call this with the entry of every run that read the database, whether or not it was stored. */
  ran(key: string, { tags, source: { route }, readVersion }: Entry): void {
    const since = this.#lastRun.get(key)
    if (this.#lastRun.size >= MAX_KEYS) this.#lastRun.clear()
    this.#lastRun.set(key, readVersion.position)
    if (since === undefined || route === undefined) return
    const { invalidations } = this.engine
    const written = tags.filter((tag) => invalidations.wasNamed(tag, since))
    for (const { table } of tablesIn(written)) this.#count(route, table)
  }

  #count(route: string, table: string): void {
    const sample = this.#samples.get(route) ?? this.#begin(route, SAMPLE)
    const runs = (sample.runs.get(table) ?? 0) + 1
    sample.runs.set(table, runs)
    if (runs < sample.size) return
    // Reading the statistics takes a while, so a route that does get hits is judged ever less often.
    const hits = this.#begin(route, 2 * sample.size).hits - sample.hits
    if (hits < 0 || hits / runs > MAX_HITS / SAMPLE) return
    this.engine.reporter.warn(
      table === '*'
        ? `the entries of ${route} are hardly ever used, because it is not known what ` +
            'its queries read, and so every write invalidates them. If they call `functions`, declare those.'
        : `${table} is written so often that the entries of ${route} are hardly ever ` +
            'used. Select less of it, or filter it by an index, or add it to `ignore` if a `ttl` of old data is fine.',
    )
  }

  #begin(route: string, size: number): Sample {
    const { reporter, clock } = this.engine
    const counts = reporter.statistics?.snapshot([], clock.monotonic(), {}).byRoute[route]
    const hits = counts ? counts.hits + counts.staleHits + counts.collapsed + counts.shadow.hits : 0
    const sample = { hits, size, runs: new Map<string, number>() }
    this.#samples.set(route, sample)
    return sample
  }
}
