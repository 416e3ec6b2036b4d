import { setImmediate as nextTurn } from 'node:timers/promises'
import Fuse from 'fuse.js'
import type { Engine } from '../engine/engine.js'
import { boolean, count, fields, invalid, oneOf, share, text } from '../options/check.js'
import { SliceMeter } from '../time/slices.js'
import { contentOf, type EntryInfo, infoOf } from './describe.js'
import { privacyOf } from './privacy.js'
import { Corpus, type Measure, type Terms, termsIn } from './tf-idf.js'
import { type ScannedEntry, EntryScan } from './scan.js'
import { nameFor, ORDERS, type Position, sortedInSlices } from './selection.js'

export interface SearchOptions {
  /**
   * How to match. `'fuzzy'` compares keys and URLs. `'cosine'`, `'euclidean'` and `'manhattan'`
   * compare the cached text by TF-IDF. Default: `'fuzzy'`.
   */
  by?: 'fuzzy' | Measure
  /** The minimum score of a match, from 0 to 1. Default: 0.6 for `'fuzzy'`, otherwise 0. */
  threshold?: number
  /** The most matches to return, up to 1,000. Default: 20. */
  limit?: number
  /** The most entries to examine in each tier. Default: 50,000 for `'fuzzy'`, otherwise 5,000. */
  scan?: number
  /**
   * Also searches the text of entries that are per user or may differ by caller. Default: `false`.
   *
   * Warning: the results then reveal what is in individual users' responses.
   */
  showPrivate?: boolean
}

export interface SearchResult {
  /** The matches, best first. */
  readonly matches: readonly (EntryInfo & {
    readonly score: number
    readonly tiers: readonly string[]
  })[]
  /** How many entries match, including those beyond `limit`. */
  readonly total: number
  readonly scanned: number
  /** Tiers that could not be searched completely. */
  readonly gaps: readonly { readonly tier: string; readonly reason: string }[]
}

type Match = EntryInfo & { readonly score: number }

const MAX_RESULTS = 1000
const MAX_QUERY = { fuzzy: 256, text: 10_000 }
const LONGEST_NAME = 512
const MAX_TERMS = 500_000

/** A fuzzy match takes time in proportion to the query's length times the name's. */
const CHARACTER_PAIRS_IN_A_SLICE = 50_000
const TERMS_IN_A_SLICE = 5000

const checkOptions = fields({
  by: oneOf('fuzzy', 'cosine', 'euclidean', 'manhattan'),
  threshold: share,
  limit: count,
  scan: count,
  showPrivate: boolean,
})

const byScore = (a: Match, b: Match) => b.score - a.score || ORDERS.name(a, b)

/** Without `position`, it returns the best matches. */
export async function search(
  engine: Engine,
  query: unknown,
  options: unknown,
  { sort, reverse, offset = 0 }: Position = {},
): Promise<SearchResult> {
  const { by = 'fuzzy', limit = 20, showPrivate = false, ...rest } = checkOptions(options, '')
  const isFuzzy = by === 'fuzzy'
  const { threshold = isFuzzy ? 0.6 : 0, scan = isFuzzy ? 50_000 : 5000 } = rest
  const [wanted, longest] = [text(query, 'the query'), MAX_QUERY[isFuzzy ? 'fuzzy' : 'text']]
  if (wanted.length > longest)
    throw invalid('the query', query, `Use at most ${longest} characters.`)
  if (limit > MAX_RESULTS) throw invalid('limit', limit, `Use at most ${MAX_RESULTS}.`)

  const whyHidden = isFuzzy || showPrivate ? undefined : await privacyOf(engine)
  const entryScan = new EntryScan(engine, (entry) => !whyHidden?.(entry), {
    perTier: scan,
    withBody: !isFuzzy,
    notesTiers: true,
  })
  const now = engine.now()
  const info = (one: ScannedEntry) => infoOf(one, now)
  const scored = isFuzzy
    ? byName(entryScan, info, wanted, threshold)
    : byText(entryScan, info, wanted, by)
  const compare = sort ? ORDERS[sort] : byScore
  const order = (a: Match, b: Match) =>
    (reverse ? -1 : 1) * (compare(a, b) || (a.id < b.id ? -1 : 1))
  const [end, seen] = [offset + limit, new Set<string>()]
  let rows: Match[] = []
  for await (const page of scored) {
    for (const one of page) {
      // An entry that is in several tiers is listed once, for the nearest.
      if (one.score <= 0 || one.score < threshold || seen.has(one.id)) continue
      seen.add(one.id)
      rows.push(one)
    }
    if (rows.length > 2 * end) rows = (await sortedInSlices(rows, order)).slice(0, end)
  }
  const matches = (await sortedInSlices(rows, order))
    .slice(offset, end)
    .map((one) => ({ ...one, tiers: entryScan.tiersOf.get(one.id) ?? [] }))
  return { matches, total: seen.size, scanned: entryScan.scanned, gaps: entryScan.gaps }
}

async function* byName(
  entryScan: EntryScan,
  info: (one: ScannedEntry) => EntryInfo,
  query: string,
  threshold: number,
) {
  const options = {
    keys: [
      {
        name: 'names',
        getFn: ({ name, key }: EntryInfo) =>
          [...new Set([name, key ?? name])].map((one) => one.slice(0, LONGEST_NAME)),
      },
    ],
    includeScore: true,
    ignoreLocation: true,
    ignoreFieldNorm: true,
    threshold: 1 - threshold,
  }
  // A value's key may be a whole URL, but a response's name never is.
  const queries = Object.entries({ value: query, response: nameFor(query) })
  const scored = (infos: EntryInfo[]) =>
    queries
      .flatMap(([kind, text]) =>
        new Fuse(
          infos.filter((one) => one.kind === kind),
          options,
        ).search(text),
      )
      .map(({ item, score = 0 }) => ({ ...item, score: 1 - score }))
  const meter = new SliceMeter(CHARACTER_PAIRS_IN_A_SLICE)
  const batch: EntryInfo[] = []
  for await (const page of entryScan.pages()) {
    for (const one of page.map(info)) {
      batch.push(one)
      if (!meter.spend(query.length * (one.name.length + (one.key?.length ?? 0) + 1))) continue
      yield scored(batch.splice(0))
      await nextTurn()
    }
  }
  yield scored(batch)
}

async function* byText(
  entryScan: EntryScan,
  info: (one: ScannedEntry) => EntryInfo,
  query: string,
  measure: Measure,
) {
  const [corpus, wanted, seen] = [new Corpus(), termsIn(query), new Set<string>()]
  const candidates: [EntryInfo, Terms][] = []
  reading: for await (const page of entryScan.pages()) {
    for (const one of page) {
      const body = seen.has(one.id) ? undefined : contentOf(one.entry).text
      seen.add(one.id)
      if (!body) continue
      const terms = termsIn(body)
      corpus.add(terms)
      if ([...wanted.keys()].some((word) => terms.has(word))) candidates.push([info(one), terms])
      if (corpus.size > MAX_TERMS) {
        entryScan.gaps.push({ tier: one.tier, reason: `the search stopped at ${MAX_TERMS} words` })
        break reading
      }
      await nextTurn()
    }
  }
  const meter = new SliceMeter(TERMS_IN_A_SLICE)
  const batch: Match[] = []
  for (const [entry, terms] of candidates) {
    batch.push({ ...entry, score: corpus.similarity(wanted, terms, measure) })
    if (!meter.spend(wanted.size + terms.size)) continue
    yield batch.splice(0)
    await nextTurn()
  }
  yield batch
}
