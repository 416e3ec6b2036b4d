import type { Engine } from '../engine/engine.js'
import { newestFirst, type PastInvalidation } from '../engine/invalidation-history.js'
import type { Question } from '../engine/process-report.js'
import { shorten } from '../entry/digest.js'
import {
  type Cause,
  nameGlobsIn,
  namesIn,
  tagGlobsIn,
  type TagSet,
  tagSetOf,
} from '../entry/invalidation.js'
import { labelFor, SqlTags } from '../entry/sql-tags.js'
import { splitTarget } from '../http/target.js'
import { count, fields, invalid, oneOf, text } from '../options/check.js'
import { isUrl } from './inspect.js'
import { gather } from './overview.js'
import { offset } from './selection.js'

export interface HistoryOptions {
  /** Only the invalidations that covered this tag, path, URL, key or table. Default: all. */
  target?: string | undefined
  cause?: Cause | undefined
  /** Up to 1,000. Default: 100. */
  limit?: number | undefined
  /** How many of the newest to skip. Default: 0. */
  offset?: number | undefined
  /**
   * Leaves out those after this time, in milliseconds since 1970, so that new invalidations do not
   * shift the pages. Default: none.
   */
  until?: number | undefined
}

export interface HistoryItem extends Pick<
  PastInvalidation,
  'cause' | 'detail' | 'process' | 'soft' | 'purge'
> {
  /** In the form of ISO 8601. */
  readonly time: string
  readonly agoMs: number
  /** Such as `tag product:7`, `path /products` or `everything`. */
  readonly targets: readonly string[]
}

export interface History {
  /** The newest first. */
  readonly items: readonly HistoryItem[]
  /** True if older ones match too. */
  readonly hasMore: boolean
  readonly processes: number
  readonly silent: number
  readonly cutOff: boolean
}

const MAX_ITEMS = 1000
const DATABASES = (['pg', 'mysql', 'mongo'] as const).map((prefix) => new SqlTags(prefix))

const checkOptions = fields({
  target: text,
  cause: oneOf('write', 'sql', 'watch', 'value', 'code', 'dashboard', 'command', 'api'),
  limit: count,
  offset,
  until: count,
})

function targetsOf({ all, tags, patterns, more }: PastInvalidation): string[] {
  if (all) return ['everything']
  const named = {
    tag: [...namesIn(tags, 't'), ...tagGlobsIn(patterns)],
    path: namesIn(tags, 'p'),
    key: [...namesIn(tags, 'k'), ...namesIn(tags, 'v')],
    function: namesIn(tags, 'f'),
    pattern: nameGlobsIn(patterns),
  }
  const shown = Object.entries(named).flatMap(([kind, names]) =>
    names.map((name) => `${kind} ${name}`),
  )
  // Only the digest of a long name is kept.
  const hidden = more + tags.filter((tag) => tag.startsWith('#')).length
  return hidden > 0 ? [...shown, `${hidden} not shown`] : shown
}

/** The other processes hear of a large invalidation in pieces. */
function joined(copies: readonly PastInvalidation[]): PastInvalidation {
  const pieces = copies.toSorted((a, b) => a.order - b.order)
  const distinct = (field: 'tags' | 'patterns') => [...new Set(pieces.flatMap((one) => one[field]))]
  const whole = pieces.reduce((a, b) => (b.at < a.at ? b : a))
  const [tags, patterns] = [distinct('tags'), distinct('patterns')]
  const size = Math.max(...pieces.map((one) => one.tags.length + one.patterns.length + one.more))
  const purge = pieces.find((one) => one.purge)?.purge
  return {
    ...whole,
    tags,
    patterns,
    purge,
    more: Math.max(0, size - tags.length - patterns.length),
  }
}

/** What an entry with this tag, path, URL or key would be tagged with, or a read of this table. */
function tagSetFor(target: string): TagSet {
  const paths = isUrl(target) ? [splitTarget(target).path] : []
  const { tags, names } = tagSetOf({ tags: [target], keys: [target], paths })
  const table = labelFor(target)
  const ofTable = DATABASES.flatMap((sql) => [sql.anyWrite(table), sql.anyRead(table)])
  return { names, tags: [...tags, shorten(`v${target}`), ...ofTable] }
}

/**
 * Asks each process for its newest records, and merges them. Where a process had more than it sent,
 * the records before its last one are left out, because the list would have holes there.
 */
async function newest(engine: Engine, history: NonNullable<Question['history']>) {
  const { reports, silent, cutOff } = await gather(engine, { path: '', history })
  const lists = reports.map(({ invalidations = [] }) => invalidations)
  const horizon = Math.max(...lists.map((list) => list[history.limit - 1]?.at ?? -Infinity))
  const copies = new Map<string, PastInvalidation[]>()
  for (const one of lists.flat()) {
    const id = `${one.process} ${one.serial}`
    if (!copies.get(id)?.push(one)) copies.set(id, [one])
  }
  const records = Array.from(copies.values(), joined)
    .filter(({ at }) => at > horizon)
    .sort(newestFirst)
  return { records, isWhole: horizon === -Infinity, processes: reports.length, silent, cutOff }
}

export async function history(engine: Engine, options: unknown): Promise<History> {
  const { target, cause, limit = 100, offset = 0, until = Infinity } = checkOptions(options, '')
  if (limit > MAX_ITEMS) throw invalid('limit', limit, `Use at most ${MAX_ITEMS}.`)
  const about = target === undefined ? undefined : tagSetFor(target)
  const end = offset + limit
  // The page is cut here, because a process of release 0.2.0 knows only `limit`.
  const read = async (most: number) => {
    const { records, ...rest } = await newest(engine, { limit: most, about, cause })
    return { records: records.filter(({ at }) => Math.floor(at) <= until), ...rest }
  }
  const first = await read(2 * end)
  const { records, processes, silent, cutOff } =
    first.isWhole || first.records.length > end ? first : await read(Number.MAX_SAFE_INTEGER)
  const now = engine.clock.wall()
  const items = records.slice(offset, end).map((one) => ({
    time: new Date(one.at).toISOString(),
    agoMs: Math.max(0, Math.round(now - one.at)),
    targets: targetsOf(one),
    soft: one.soft,
    cause: one.cause,
    detail: one.detail,
    process: one.process,
    ...(one.purge && { purge: one.purge }),
  }))
  return { items, hasMore: records.length > end, processes, silent, cutOff }
}
