import { type Cache, engineOf, type InvalidateOptions } from '../cache.js'
import { shorten } from '../entry/digest.js'
import type { Entry } from '../entry/entry.js'
import { glob } from '../entry/glob.js'
import { type InvalidateResult, patternTest } from '../entry/invalidation.js'
import { pathGlobOf } from '../entry/url-pattern.js'
import { count, fields, invalid, text } from '../options/check.js'
import type { Health } from '../telemetry/health.js'
import type { StatsOptions } from '../telemetry/stats/statistics.js'
import { type Content, contentOf, type EntryInfo, infoOf, isPrivate, labelOf } from './describe.js'
import { inspect, type Inspection } from './inspect.js'
import { type Overview, overviewOf } from './overview.js'
import { EntryScan } from './scan.js'
import { search, type SearchOptions, type SearchResult } from './search.js'
import { settingsOf } from './settings.js'

export interface ListOptions {
  /** Lists only entries whose key or path matches. `*` matches any characters. Default: all. */
  pattern?: string
  /** Lists only entries with this tag. Default: all. */
  tag?: string
  /** Lists only entries in the tier with this name. Default: all tiers. */
  tier?: string
  /** The most entries to return. Default: no limit. */
  limit?: number
  /** The most entries to examine in each tier. Default: all. */
  scan?: number
}

/** One page of a listing. Only the last page has `gaps`, so a truncated listing can be detected. */
export interface ListPage {
  readonly entries: readonly EntryInfo[]
  readonly gaps?: EntryScan['gaps']
}

/**
 * The operations behind the dashboard and the CLI. They run on a local cache or over the admin API.
 */
export interface Operations {
  health(): Promise<Health>
  overview(options: StatsOptions): Promise<Overview>
  list(options: ListOptions): AsyncIterable<ListPage>
  inspect(options: { target: string; scan?: number }): Promise<Inspection>
  search(options: SearchOptions & { query: string }): Promise<SearchResult>
  invalidate(options: InvalidateOptions): Promise<InvalidateResult>
  clear(): Promise<InvalidateResult>
  config(): Promise<unknown>
}

const INSPECT_SCAN = 50_000

const checkList = fields({ pattern: text, tag: text, tier: text, limit: count, scan: count })

function filterOf(pattern: string | undefined, tag: string | undefined): (entry: Entry) => boolean {
  const [byName, byLabel] = pattern === undefined ? [] : [patternTest(pattern), glob(pattern)]
  // A listing can tell queries apart, so a pattern that has one is not widened to its path.
  const paths = pattern === undefined || pattern.includes('?') ? undefined : pathGlobOf(pattern)
  const byPath = paths === undefined ? undefined : patternTest(paths)
  const own = tag === undefined ? undefined : shorten(`t${tag}`)
  return (entry) =>
    (!own || entry.tags.includes(own)) &&
    (!byName || byName(entry) || byPath?.(entry) === true || byLabel?.(labelOf(entry)) === true)
}

export function operationsOn(cache: Cache, showPrivate: boolean) {
  const engine = engineOf(cache, 'cache')

  function checkTier(tier: string | undefined): void {
    const names = engine.entries.tiers.map(({ name }) => name)
    if (tier !== undefined && !names.includes(tier))
      throw invalid('tier', tier, `Use one of ${names.join(', ')}.`)
  }

  return {
    health: () => Promise.resolve(cache.health()),
    overview: (options) => overviewOf(engine, options),
    async *list(options) {
      const { pattern, tag, tier, scan, limit = Infinity } = checkList(options, '')
      checkTier(tier)
      const entryScan = new EntryScan(engine, filterOf(pattern, tag), {
        perTier: scan ?? Infinity,
        tier,
      })
      let left = limit
      for await (const page of entryScan.pages()) {
        yield { entries: page.slice(0, left).map((one) => infoOf(one, engine.now())) }
        if ((left -= page.length) <= 0) break
      }
      yield { entries: [], gaps: entryScan.gaps }
    },
    async inspect(options) {
      const { target, scan = INSPECT_SCAN } = fields({ target: text, scan: count })(options, '')
      return inspect(engine, text(target, 'target'), scan)
    },
    search: ({ query, ...options }) => search(engine, query, { ...options, showPrivate }),
    invalidate: (options) => cache.invalidate(options),
    clear: () => cache.clear(),
    config: () => Promise.resolve(settingsOf(engine)),

    /**
     * Returns one entry with its content, or null if it is no longer cached. The content of a
     * per-user entry is left out unless `showPrivate` is on.
     */
    async entry(options: unknown): Promise<(EntryInfo & { content: Content | undefined }) | null> {
      const { id = '', tier, name } = fields({ id: text, tier: text, name: text })(options, '')
      if (!/^[\w-]{43}$/.test(id)) throw invalid('id', id, 'Use the id of a listed entry.')
      checkTier(text(tier, 'tier'))
      const entryScan = new EntryScan(engine, (entry) => labelOf(entry) === name, {
        withBody: true,
        tier,
      })
      const remote = engine.entries.remote?.tiers.find((one) => one.name === tier)
      // The local tier is not indexed by id, so it has to be scanned by name.
      const pages = remote
        ? [await remote.breaker.timed(() => entryScan.read(remote, id))]
        : entryScan.pages()
      for await (const page of pages) {
        const found = page.find((one) => one.id === id)
        if (!found) continue
        const content = showPrivate || !isPrivate(found.entry) ? contentOf(found.entry) : undefined
        return { ...infoOf(found, engine.now()), content }
      }
      return null
    },
  } satisfies Operations & Record<string, unknown>
}
