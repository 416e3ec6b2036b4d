import type { Engine } from '../engine/engine.js'
import { tagSetOf } from '../entry/invalidation.js'
import { splitTarget } from '../http/target.js'
import { joinKey, plainOrigin } from '../mount/match/key.js'
import { canonicalQuery } from '../rules/query.js'
import { idOf } from '../values/context.js'
import { type Advice, adviceFor } from './advice.js'
import { type EntryInfo, infoOf } from './describe.js'
import { gather } from './overview.js'
import { EntryScan } from './scan.js'

type Difference = 'scheme' | 'host' | 'path' | 'query' | 'mode'

export interface Inspection {
  readonly target: string
  /**
   * One item for each combination of query, host, user, variant and tier. `differs` says why an
   * entry is not served for the target itself, and is empty if it is.
   */
  readonly entries: readonly (EntryInfo & { readonly differs: readonly Difference[] })[]
  /** Why recent requests for this path were not cached, across all processes. */
  readonly refusals: readonly (Advice & { reason: string; count: number; agoMs: number })[]
  /** Tiers that could not be searched completely, and so may hold more entries. */
  readonly gaps: EntryScan['gaps']
}

const MAX_ENTRIES = 200
const MAX_COPIES = 5000
const MAX_DEPTH = 2

export const isUrl = (target: string) => /^(?:\/|https?:\/\/)/i.test(target)

export const plainQuery = (query: string) => canonicalQuery(query.split('&'), () => true)

function differences(target: string, info: EntryInfo, keptQuery: string): Difference[] {
  const mode: Difference[] = info.shadow ? ['mode'] : []
  if (!isUrl(target) || info.kind === 'value' || info.key === target) return mode
  const url = URL.canParse(target) ? new URL(target) : undefined
  const host = (info.forwardedHost ?? info.host)?.toLowerCase()
  const [asked, stored] = [splitTarget(target), splitTarget(info.name)]
  // A `Host` with its default port has an entry of its own, and `URL` would drop that port.
  const typedHost = /\/\/([^/?#]*)/.exec(target)?.[1]?.toLowerCase()
  const checks = {
    scheme: url && info.scheme !== undefined && `${info.scheme}:` !== url.protocol,
    host: url && host !== undefined && host !== url.host && host !== typedHost,
    // A path is found by any of its spellings, but only a `key` makes them share an entry.
    path: info.key === undefined && ![asked.path, encodeURI(asked.path)].includes(stored.path),
    query: stored.query !== keptQuery,
  }
  return [
    ...(Object.keys(checks) as (keyof typeof checks)[]).filter((name) => checks[name]),
    ...mode,
  ]
}

/**
 * Guesses the keys that simple rules would give a URL, so that its entry can be found even in a
 * store that is too large to scan.
 */
function likelyKeys(target: string): string[] {
  const { path, query } = splitTarget(target)
  const host = URL.canParse(target) ? new URL(target).host : undefined
  const origins = host ? ['', plainOrigin(false, host), plainOrigin(true, host)] : ['']
  const none = {
    name: undefined,
    original: undefined,
    user: undefined,
    vary: undefined,
    constraints: undefined,
  }
  const parts = { ...none, base: '', path, query: plainQuery(query) }
  return origins.flatMap((origin) =>
    Array.from({ length: MAX_DEPTH }, (_, depth) => joinKey({ ...parts, origin, depth })),
  )
}

/**
 * Finds the entries for `target`, which is a URL, a path or a key. The entries for its path's
 * other queries and hosts are listed after its own.
 */
export async function inspect(
  engine: Engine,
  target: string,
  perTier: number,
): Promise<Inspection> {
  const { path, query } = splitTarget(target)
  const { names } = tagSetOf({ keys: [target], paths: isUrl(target) ? [path] : [] })
  const entryScan = new EntryScan(
    engine,
    (entry) => entry.names.some((name) => names.includes(name)),
    {
      perTier,
    },
  )

  const found = await entryScan.at([idOf(target), ...(isUrl(target) ? likelyKeys(target) : [])])
  for await (const page of entryScan.pages()) {
    if (found.push(...page) <= MAX_COPIES) continue
    entryScan.gaps.push({ tier: 'all', reason: `the search stopped after ${MAX_COPIES} copies` })
    break
  }
  const distinct = new Map(found.map((one) => [`${one.tier} ${one.id}`, infoOf(one, engine.now())]))
  const { reports = [] } = isUrl(target) ? await gather(engine, { path, query }) : {}
  const kept = new Map(
    reports
      .flatMap(({ keptQueries = [] }) => keptQueries)
      .map(([route, own]) => [route ?? undefined, own]),
  )
  const entries = [...distinct.values()]
    .map((info) => ({
      ...info,
      differs: differences(target, info, kept.get(info.route) ?? plainQuery(query)),
    }))
    .sort((a, b) => a.differs.length - b.differs.length)
  if (entries.length > MAX_ENTRIES)
    entryScan.gaps.push({
      tier: 'all',
      reason: `only ${MAX_ENTRIES} of ${entries.length} copies are shown`,
    })

  const noted = reports.flatMap((report) => report.refusals)
  const refusals = [...new Set(noted.map(({ reason }) => reason))].map((reason) => {
    const own = noted.filter((one) => one.reason === reason)
    const agoMs = Math.max(0, engine.now() - Math.max(...own.map(({ at }) => at)))
    return {
      reason,
      count: own.reduce((sum, { count }) => sum + count, 0),
      agoMs,
      ...adviceFor(reason, [...new Set(own.flatMap(({ names = [] }) => names))]),
    }
  })
  return {
    target,
    entries: entries.slice(0, MAX_ENTRIES),
    refusals: refusals.sort((a, b) => a.agoMs - b.agoMs),
    gaps: entryScan.gaps,
  }
}
