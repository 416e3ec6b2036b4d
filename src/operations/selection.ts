import type { Engine } from '../engine/engine.js'
import { shorten } from '../entry/digest.js'
import type { Entry } from '../entry/entry.js'
import { anyOf } from '../entry/glob.js'
import { type Invalidation, PatternIndex, patternTest } from '../entry/invalidation.js'
import { pathGlobOf } from '../entry/url-pattern.js'
import { splitTarget } from '../http/target.js'
import { boolean, type Check, count, oneOf } from '../options/check.js'
import { inSlices, SliceMeter, sorted } from '../time/slices.js'
import { type EntryInfo, infoOf, labelOf } from './describe.js'
import { isWholeUrl } from './format.js'
import { plainQuery } from './inspect.js'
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
  name: (a: EntryInfo, b: EntryInfo) => collator.compare(a.name, b.name),
  size: (a: EntryInfo, b: EntryInfo) => b.bytes - a.bytes,
  age: (a: EntryInfo, b: EntryInfo) => b.ageMs - a.ageMs,
  freshness: (a: EntryInfo, b: EntryInfo) => a.freshMs - b.freshMs,
}

const COMPARISONS_IN_A_SLICE = 5000

const collator = new Intl.Collator('en', { numeric: true })

/** The order of a list, and where in it a page begins. */
export interface Position {
  readonly sort?: keyof typeof ORDERS | undefined
  readonly reverse?: boolean | undefined
  readonly offset?: number | undefined
}

export const offset: Check<number> = (value, name) => (value === 0 ? 0 : count(value, name))

export const POSITION_CHECKS = {
  sort: oneOf('name', 'size', 'age', 'freshness'),
  reverse: boolean,
  offset,
}

export interface Paging extends Position {
  readonly limit: number
  readonly scan: number
  readonly tier?: string | undefined
}

/** An entry's name has no scheme or host, and its query is in canonical order. */
export function nameFor(url: string): string {
  if (!isWholeUrl(url)) return url
  const { path, query } = splitTarget(url)
  return query ? `${path}?${plainQuery(query)}` : path
}

/** What a listing shows. */
export function listed(pattern: string | undefined, tag: string | undefined): Filter {
  const [byName, byLabel] =
    pattern === undefined ? [] : [patternTest(pattern), anyOf([pattern, nameFor(pattern)])]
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

export const sortedInSlices = <Item>(items: Item[], order: (a: Item, b: Item) => number) =>
  inSlices(sorted(items, order, new SliceMeter(COMPARISONS_IN_A_SLICE)))

export async function select(engine: Engine, filter: Filter, paging: Paging): Promise<Selection> {
  const { sort = 'name', reverse, offset = 0, limit, scan: perTier, tier } = paging
  const scan = new EntryScan(engine, filter, { perTier, tier, notesTiers: true })
  const order = (a: Row, b: Row) =>
    (reverse ? -1 : 1) * (ORDERS[sort](a, b) || (a.id < b.id ? -1 : 1))
  const [now, seen] = [engine.now(), new Set<string>()]
  let rows: Row[] = []
  const sortRows = () => sortedInSlices(rows, order)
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
