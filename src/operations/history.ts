import type { Engine } from '../engine/engine.js'
import { newestFirst, type PastInvalidation } from '../engine/invalidation-history.js'
import { shorten } from '../entry/digest.js'
import { type Cause, nameGlobsIn, namesIn, tagGlobsIn, tagSetOf } from '../entry/invalidation.js'
import { splitTarget } from '../http/target.js'
import { count, fields, invalid, oneOf, text } from '../options/check.js'
import { isUrl } from './inspect.js'
import { gather } from './overview.js'

export interface HistoryOptions {
  /** Only the invalidations that covered this tag, path, URL or key. Default: all. */
  target?: string | undefined
  cause?: Cause | undefined
  /** Up to 1,000. Default: 100. */
  limit?: number | undefined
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
  readonly processes: number
  readonly silent: number
  readonly cutOff: boolean
}

const MAX_ITEMS = 1000

const checkOptions = fields({
  target: text,
  cause: oneOf('write', 'sql', 'watch', 'value', 'code', 'dashboard', 'command', 'api'),
  limit: count,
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
function joined(pieces: readonly PastInvalidation[]): PastInvalidation {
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

export async function history(engine: Engine, options: unknown): Promise<History> {
  const { target, cause, limit = 100 } = checkOptions(options, '')
  if (limit > MAX_ITEMS) throw invalid('limit', limit, `Use at most ${MAX_ITEMS}.`)
  const paths = target !== undefined && isUrl(target) ? [splitTarget(target).path] : []
  const named =
    target === undefined ? undefined : tagSetOf({ tags: [target], keys: [target], paths })
  const about = named && { ...named, tags: [...named.tags, shorten(`v${target}`)] }
  const { reports, silent, cutOff } = await gather(engine, {
    path: '',
    history: { limit, about, cause },
  })
  const copies = new Map<string, PastInvalidation[]>()
  for (const one of reports.flatMap(({ invalidations = [] }) => invalidations)) {
    const id = `${one.process} ${one.serial}`
    if (!copies.get(id)?.push(one)) copies.set(id, [one])
  }
  const now = engine.clock.wall()
  const items = Array.from(copies.values(), joined)
    .sort(newestFirst)
    .slice(0, limit)
    .map((one) => ({
      time: new Date(one.at).toISOString(),
      agoMs: Math.max(0, Math.round(now - one.at)),
      targets: targetsOf(one),
      soft: one.soft,
      cause: one.cause,
      detail: one.detail,
      process: one.process,
      ...(one.purge && { purge: one.purge }),
    }))
  return { items, processes: reports.length, silent, cutOff }
}
