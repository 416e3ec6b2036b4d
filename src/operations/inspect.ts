import type { Engine } from '../engine/engine.js'
import { tagSetOf } from '../entry/invalidation.js'
import { splitTarget } from '../http/target.js'
import { joinKey, plainOrigin } from '../mount/request/key.js'
import { canonicalQuery } from '../rules/query.js'
import { idOf } from '../values/context.js'
import { type Advice, adviceFor } from './advice.js'
import { type EntryInfo, infoOf } from './describe.js'
import { gather } from './overview.js'
import { EntryScan } from './scan.js'

export interface Inspection {
  readonly target: string
  /** One item for each combination of query, host, user, variant and tier. */
  readonly entries: readonly EntryInfo[]
  /** Why recent requests for this path were not cached, across all processes. */
  readonly refusals: readonly (Advice & { reason: string; count: number; agoMs: number })[]
  /** Tiers that could not be searched completely, and so may hold more entries. */
  readonly gaps: EntryScan['gaps']
}

const MAX_ENTRIES = 200
const MAX_COPIES = 5000
const MAX_DEPTH = 2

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
  const parts = { ...none, base: '', path, query: canonicalQuery(query.split('&'), () => true) }
  return origins.flatMap((origin) =>
    Array.from({ length: MAX_DEPTH }, (_, depth) => joinKey({ ...parts, origin, depth })),
  )
}

/**
 * Finds the entries for `target`, which is a URL, a path or a key. A path matches every query and
 * host.
 */
export async function inspect(
  engine: Engine,
  target: string,
  perTier: number,
): Promise<Inspection> {
  const isUrl = /^(?:\/|https?:\/\/)/i.test(target)
  const { path, query } = splitTarget(target)
  const { names } = tagSetOf({ keys: [target], paths: isUrl ? [path] : [] })
  const entryScan = new EntryScan(
    engine,
    (entry) => entry.names.some((name) => names.includes(name)),
    {
      perTier,
    },
  )

  const found = await entryScan.at([idOf(target), ...(isUrl ? likelyKeys(target) : [])])
  for await (const page of entryScan.pages()) {
    if (found.push(...page) <= MAX_COPIES) continue
    entryScan.gaps.push({ tier: 'all', reason: `the search stopped after ${MAX_COPIES} copies` })
    break
  }
  const distinct = new Map(found.map((one) => [`${one.tier} ${one.id}`, infoOf(one, engine.now())]))
  const exact = path + (query && `?${canonicalQuery(query.split('&'), () => true)}`)
  const entries = [...distinct.values()].sort(
    (a, b) => Number(b.name === exact) - Number(a.name === exact),
  )
  if (entries.length > MAX_ENTRIES)
    entryScan.gaps.push({ tier: 'all', reason: `only ${MAX_ENTRIES} entries are shown` })

  const noted = isUrl
    ? (await gather(engine, { path })).reports.flatMap((report) => report.refusals)
    : []
  const refusals = [...new Set(noted.map(({ reason }) => reason))].map((reason) => {
    const own = noted.filter((one) => one.reason === reason)
    const agoMs = Math.max(0, engine.now() - Math.max(...own.map(({ at }) => at)))
    return {
      reason,
      count: own.reduce((sum, { count }) => sum + count, 0),
      agoMs,
      ...adviceFor(reason),
    }
  })
  return {
    target,
    entries: entries.slice(0, MAX_ENTRIES),
    refusals: refusals.sort((a, b) => a.agoMs - b.agoMs),
    gaps: entryScan.gaps,
  }
}
