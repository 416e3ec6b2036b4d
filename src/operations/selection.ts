import type { Engine } from '../engine/engine.js'
import { shorten } from '../entry/digest.js'
import type { Entry } from '../entry/entry.js'
import { glob } from '../entry/glob.js'
import { type Invalidation, PatternIndex, patternTest } from '../entry/invalidation.js'
import { pathGlobOf } from '../entry/url-pattern.js'
import { inSlices, SliceMeter, sorted } from '../time/slices.js'
import { type EntryInfo, infoOf, labelOf } from './describe.js'
import { EntryScan } from './scan.js'

type Filter = (entry: Entry) => boolean

export type Row = EntryInfo & { readonly tiers: readonly string[] }

/** Some of the entries that match, each once. */
export interface Selection {
  readonly entries: readonly Row[]
  /** How many match, as far as the scan went. */
  readonly total: number
  readonly gaps: EntryScan['gaps']
}

export const ORDERS = {
  name: (a: Row, b: Row) => collator.compare(a.name, b.name),
  size: (a: Row, b: Row) => b.bytes - a.bytes,
  age: (a: Row, b: Row) => b.ageMs - a.ageMs,
  freshness: (a: Row, b: Row) => a.freshMs - b.freshMs,
}

const COMPARISONS_IN_A_SLICE = 5000

const collator = new Intl.Collator('en', { numeric: true })

export interface Paging {
  readonly sort?: keyof typeof ORDERS | undefined
  readonly reverse?: boolean | undefined
  readonly offset?: number | undefined
  readonly limit: number
  readonly scan: number
  readonly tier?: string | undefined
}

/** What a listing shows. */
export function listed(pattern: string | undefined, tag: string | undefined): Filter {
  const [byName, byLabel] = pattern === undefined ? [] : [patternTest(pattern), glob(pattern)]
  // A listing can tell queries apart, so a pattern that has one is not widened to its path.
  const paths = pattern === undefined || pattern.includes('?') ? undefined : pathGlobOf(pattern)
  const byPath = paths === undefined ? undefined : patternTest(paths)
  const own = tag === undefined ? undefined : shorten(`t${tag}`)
  return (entry) =>
    (!own || entry.tags.includes(own)) &&
    (!byName || byName(entry) || byPath?.(entry) === true || byLabel?.(labelOf(entry)) === true)
}

export function covered({ all, tags, patterns }: Invalidation): Filter {
  const [own, index] = [new Set(tags), new PatternIndex<string>()]
  for (const pattern of patterns) index.add(pattern, pattern)
  return (entry) =>
    all || entry.tags.some((tag) => own.has(tag)) || index.matching(entry).length > 0
}

/**
 * A pattern such as `*kettle*` lists an entry for what is in its query, or for half of an
 * escape. No invalidation can name those. So this looks for such entries, and adds their paths.
 */
export async function widened(
  engine: Engine,
  invalidation: Invalidation,
  pattern: string | undefined,
) {
  if (pattern === undefined || !/\*[^*]|%/.test(pattern)) return invalidation
  const [isListed, isCovered] = [listed(pattern, undefined), covered(invalidation)]
  const scan = new EntryScan(engine, (entry) => isListed(entry) && !isCovered(entry))
  const tags = new Set(invalidation.tags)
  for await (const page of scan.pages())
    for (const { entry } of page)
      tags.add(shorten(entry.names.find((name) => name.startsWith('p')) ?? ''))
  return { ...invalidation, tags: [...tags] }
}

export async function select(engine: Engine, filter: Filter, paging: Paging): Promise<Selection> {
  const { sort = 'name', reverse, offset = 0, limit, scan: perTier, tier } = paging
  const scan = new EntryScan(engine, filter, { perTier, tier, notesTiers: true })
  const order = (a: Row, b: Row) =>
    (reverse ? -1 : 1) * (ORDERS[sort](a, b) || (a.id < b.id ? -1 : 1))
  const [now, seen] = [engine.now(), new Set<string>()]
  let rows: Row[] = []
  const sortRows = () => inSlices(sorted(rows, order, new SliceMeter(COMPARISONS_IN_A_SLICE)))
  for await (const page of scan.pages()) {
    for (const one of page) {
      if (!seen.has(one.id)) rows.push({ ...infoOf(one, now), tiers: [] })
      seen.add(one.id)
    }
    // Only the rows up to the wanted page are kept, so that memory does not grow with the cache.
    if (rows.length > 2 * (offset + limit)) rows = (await sortRows()).slice(0, offset + limit)
  }
  const entries = (await sortRows())
    .slice(offset, offset + limit)
    .map((row) => ({ ...row, tiers: scan.tiersOf.get(row.id) ?? [] }))
  return { entries, total: seen.size, gaps: scan.gaps }
}
