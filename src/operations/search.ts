import { setImmediate as nextTurn } from 'node:timers/promises'
import Fuse from 'fuse.js'
import type { Engine } from '../engine/engine.js'
import { boolean, count, fields, invalid, oneOf, share, text } from '../options/check.js'
import { SliceMeter } from '../time/slices.js'
import { contentOf, type EntryInfo, infoOf, isPrivate } from './describe.js'
import { Corpus, type Measure, type Terms, termsIn } from './tf-idf.js'
import { type ScannedEntry, EntryScan } from './scan.js'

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
   * Also searches the text of per-user entries. Default: `false`.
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

/** Keeps the best matches. An entry that is in several tiers is listed once, for the nearest. */
const best = (matches: Match[], limit: number) =>
  [...new Map(matches.toReversed().map((one) => [one.id, one])).values()]
    .sort((a, b) => b.score - a.score || a.name.localeCompare(b.name))
    .slice(0, limit)

export async function search(
  engine: Engine,
  query: unknown,
  options: unknown,
): Promise<SearchResult> {
  const { by = 'fuzzy', limit = 20, showPrivate = false, ...rest } = checkOptions(options, '')
  const isFuzzy = by === 'fuzzy'
  const { threshold = isFuzzy ? 0.6 : 0, scan = isFuzzy ? 50_000 : 5000 } = rest
  const [wanted, longest] = [text(query, 'the query'), MAX_QUERY[isFuzzy ? 'fuzzy' : 'text']]
  if (wanted.length > longest)
    throw invalid('the query', query, `Use at most ${longest} characters.`)
  if (limit > MAX_RESULTS) throw invalid('limit', limit, `Use at most ${MAX_RESULTS}.`)

  const entryScan = new EntryScan(engine, (entry) => isFuzzy || showPrivate || !isPrivate(entry), {
    perTier: scan,
    withBody: !isFuzzy,
    notesTiers: true,
  })
  const info = (one: ScannedEntry) => infoOf(one, engine.now())
  let matches: Match[] = []
  const scored = isFuzzy
    ? byName(entryScan, info, wanted, threshold)
    : byText(entryScan, info, wanted, by)
  for await (const page of scored) {
    matches = best(
      [...matches, ...page.filter(({ score }) => score > 0 && score >= threshold)],
      limit,
    )
  }
  const withTiers = matches.map((one) => ({ ...one, tiers: entryScan.tiersOf.get(one.id) ?? [] }))
  return { matches: withTiers, scanned: entryScan.scanned, gaps: entryScan.gaps }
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
  const scored = (infos: EntryInfo[]) =>
    new Fuse(infos, options)
      .search(query)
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
