import {
  type Cache,
  engineOf,
  type InvalidateOptions,
  invalidationFrom,
  resultOf,
} from '../cache.js'
import { EVERYTHING, type InvalidateResult } from '../entry/invalidation.js'
import { count, fields, invalid, text } from '../options/check.js'
import type { InvalidationSource } from '../telemetry/invalidation.js'
import type { Health } from '../telemetry/health.js'
import type { StatsOptions } from '../telemetry/stats/statistics.js'
import { type Content, contentOf, type EntryInfo, infoOf, labelOf } from './describe.js'
import { type History, history, type HistoryOptions } from './history.js'
import { inspect, type Inspection } from './inspect.js'
import { type Overview, overviewOf } from './overview.js'
import { type Hidden, privacyOf } from './privacy.js'
import { type Report, report } from './report.js'
import { EntryScan } from './scan.js'
import { search, type SearchOptions, type SearchResult } from './search.js'
import {
  covered,
  listed,
  type Paging,
  type Position,
  POSITION_CHECKS,
  select,
  type Selection,
  widened,
} from './selection.js'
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

export interface EntryDetail extends EntryInfo {
  readonly content: Content | undefined
  /** Why there is no content. */
  readonly hidden: Hidden | undefined
}

export interface PreviewOptions extends Pick<ListOptions, 'limit' | 'scan'> {
  targets?: InvalidateOptions | undefined
}

/**
 * The operations behind the dashboard and the CLI. They run on a local cache or over the admin API.
 */
export interface Operations {
  health(): Promise<Health>
  overview(options: StatsOptions): Promise<Overview>
  report(options: StatsOptions): Promise<Report>
  history(options: HistoryOptions): Promise<History>
  list(options: ListOptions): AsyncIterable<ListPage>
  /** One page of a sorted listing, with each entry once. */
  page(options: ListOptions & Partial<Paging>): Promise<Selection>
  /** What an invalidation would cover now. Without `targets`, that is everything. */
  preview(options: PreviewOptions): Promise<Selection>
  inspect(options: { target: string; scan?: number }): Promise<Inspection>
  search(options: SearchOptions & Position & { query: string }): Promise<SearchResult>
  invalidate(options: InvalidateOptions): Promise<InvalidateResult>
  clear(): Promise<InvalidateResult>
  config(): Promise<unknown>
}

const DEFAULT_SCAN = 50_000
const DEFAULT_PAGE = 100

const LIST_CHECKS = { pattern: text, tag: text, tier: text, limit: count, scan: count }
const checkList = fields(LIST_CHECKS)

const checkPage = fields({ ...LIST_CHECKS, ...POSITION_CHECKS })
const checkPosition = fields(POSITION_CHECKS)

/** `source` is what the history of invalidations will name as their cause. */
export function operationsOn(cache: Cache, showPrivate: boolean, source: InvalidationSource) {
  const engine = engineOf(cache, 'cache')

  function checkTier(tier: string | undefined): void {
    const names = engine.entries.tiers.map(({ name }) => name)
    if (tier !== undefined && !names.includes(tier))
      throw invalid('tier', tier, `Use one of ${names.join(', ')}.`)
  }

  return {
    health: () => Promise.resolve(cache.health()),
    overview: (options) => overviewOf(engine, options),
    report: (options) => report(engine, options),
    history: (options) => history(engine, options),
    async page(options) {
      const {
        pattern,
        tag,
        limit = DEFAULT_PAGE,
        scan = DEFAULT_SCAN,
        ...paging
      } = checkPage(options, '')
      checkTier(paging.tier)
      return select(engine, listed(pattern, tag), { ...paging, limit, scan })
    },
    async preview({ targets, ...options }) {
      const { limit = DEFAULT_PAGE, scan = DEFAULT_SCAN } = fields({ limit: count, scan: count })(
        options,
        '',
      )
      const given = targets ? invalidationFrom(targets) : EVERYTHING
      const invalidation = await widened(engine, given, targets?.pattern)
      return select(engine, covered(invalidation), { limit, scan })
    },
    async *list(options) {
      const { pattern, tag, tier, scan, limit = Infinity } = checkList(options, '')
      checkTier(tier)
      const entryScan = new EntryScan(engine, listed(pattern, tag), {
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
      const { target, scan = DEFAULT_SCAN } = fields({ target: text, scan: count })(options, '')
      return inspect(engine, text(target, 'target'), scan)
    },
    async search({ query, sort, reverse, offset, ...options }) {
      const position = checkPosition({ sort, reverse, offset }, '')
      return search(engine, query, { ...options, showPrivate }, position)
    },
    async invalidate(options) {
      const invalidation = await widened(engine, invalidationFrom(options), options.pattern)
      return resultOf(source, true, (own) => engine.invalidations.invalidate(invalidation, own))
    },
    clear: () => resultOf(source, true, (own) => engine.clear(own)),
    config: () => Promise.resolve(settingsOf(engine)),

    /**
     * Returns one entry with its content, or null if it is no longer cached. Content that is, or may
     * be, one user's is left out unless `showPrivate` is on.
     */
    async entry(options: unknown): Promise<EntryDetail | null> {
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
        const hidden = showPrivate ? undefined : (await privacyOf(engine))(found.entry)
        const content = hidden ? undefined : contentOf(found.entry)
        return { ...infoOf(found, engine.now()), content, hidden }
      }
      return null
    },
  } satisfies Operations & Record<string, unknown>
}
