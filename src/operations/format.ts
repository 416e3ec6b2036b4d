import type { TableRead } from '../entry/sql-tags.js'
import type { Health } from '../telemetry/health.js'
import type { Counts } from '../telemetry/stats/tally.js'
import type { EntryInfo } from './describe.js'

// Formatting shared by the dashboard and the CLI.

export const whole = (value: number) => Math.round(value).toLocaleString('en')

export const percent = (share: number) => `${(share * 100).toFixed(1)}%`

export const servedOf = ({ hits, staleHits, collapsed }: Counts) => hits + staleHits + collapsed

/** The same as `overallHitRate`, which an app on release 0.2.0 does not send. */
export const overallHitRateOf = (counts: Counts) => servedOf(counts) / (counts.requests || 1)

export const isWholeUrl = (text: string) => /^https?:\/\//i.test(text)

const brief = (value: number) =>
  value.toLocaleString('en', { maximumSignificantDigits: value < 100 ? 2 : 3 })

export const rate = (value: number) => (value >= 100 ? whole(value) : brief(value))

function scaled(value: number, units: readonly (readonly [size: number, unit: string])[]): string {
  const [size, unit] = units.findLast(([least]) => value >= least) ?? units[0] ?? [1, '']
  return `${brief(value / size)} ${unit}`
}

export const time = (ms: number) =>
  ms === 0
    ? '0 s'
    : scaled(ms, [
        [0.001, 'µs'],
        [1, 'ms'],
        [1000, 's'],
        [60_000, 'min'],
        [3_600_000, 'h'],
        [86_400_000, 'd'],
      ])

export const size = (bytes: number) =>
  scaled(bytes, [
    [1, 'B'],
    [2 ** 10, 'KiB'],
    [2 ** 20, 'MiB'],
    [2 ** 30, 'GiB'],
  ])

export const freshness = (freshMs: number) =>
  freshMs > 0 ? `fresh for ${time(freshMs)}` : `stale for ${time(Math.abs(freshMs))}`

export const plural = (count: number, one: string, many = `${one}s`) =>
  `${whole(count)} ${count === 1 ? one : many}`

const MAX_LISTED = 20

/** The first few items, and how many more there are. */
export function listed(items: readonly string[]): string {
  const more = items.length - MAX_LISTED
  return items.slice(0, MAX_LISTED).join(', ') + (more > 0 ? ` and ${more} more` : '')
}

export function tableReads(reads: readonly TableRead[] = []): string {
  const one = ({ table, rows, where, columns }: TableRead) => {
    if (table === '*') return 'every table'
    const details = [
      rows && `${rows.length > 1 ? 'rows' : 'row'} ${listed(rows)}`,
      columns && `${columns.length > 1 ? 'columns' : 'column'} ${listed(columns)}`,
    ].filter(Boolean)
    const shortened = where?.map((one) =>
      one.replace(/ in \((.*)\)$/, (_, all: string) => ` in (${listed(all.split(', '))})`),
    )
    return [
      table,
      shortened && `where ${shortened.join(' or ')}`,
      details.length > 0 && `(${details.join('; ')})`,
    ]
      .filter(Boolean)
      .join(' ')
  }
  return listed(reads.map(one))
}

type Labelled = Partial<
  Pick<EntryInfo, 'scheme' | 'host' | 'forwardedHost' | 'user' | 'variant' | 'shadow'>
>

/** What tells an entry from the others with its path. A server on release 0.1.0 sends only `host`. */
export function audience({ scheme, host, forwardedHost, user, variant, shadow }: Labelled): string {
  const origin = (scheme ? `${scheme}://` : '') + (forwardedHost ?? host ?? '')
  const via = forwardedHost !== undefined && forwardedHost !== host ? ` via ${host}` : ''
  return [shadow && 'shadow', origin + via, user && `user ${user}`, variant]
    .filter(Boolean)
    .join('; ')
}

/** Escapes what could reverse or hide part of a line. Keys and tags are anybody's text. */
export const visible = (text: string) => text.replace(/\p{Bidi_Control}/gu, escaped)

export const escaped = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`

/** The answer to "is this cached?". A server on release 0.1.0 does not say which entries differ. */
export function verdictOn(entries: readonly (EntryInfo & { differs?: readonly string[] })[]) {
  const exact = entries.filter(({ differs = [] }) => differs.length === 0)
  const count = new Set(exact.map(({ id }) => id)).size
  if (count === 0) return { isCached: false, text: 'not cached' }
  const only = exact.every((one) => one.private) ? ', each for one user' : ''
  if (exact.every(({ freshMs }) => freshMs <= 0))
    return { isCached: false, text: 'stored, but stale' }
  return { isCached: true, text: `cached, in ${plural(count, 'variant')}${only}` }
}

/** The parts of a cache's health that belong to no tier, where the cache has them. */
export function healthLines({ cdn, lateWrites }: Health) {
  const lines: { title: string; text: string; isWell: boolean }[] = []
  if (cdn) {
    const text = `${cdn.isFailing ? 'failing' : 'working'}, ${plural(cdn.queued, 'key')} queued`
    lines.push({ title: 'CDN purges', text, isWell: !cdn.isFailing })
  }
  if (lateWrites !== undefined) {
    const late = `${plural(lateWrites, 'commit')} whose invalidation is not confirmed`
    lines.push({ title: 'Late writes', text: lateWrites > 0 ? late : 'none', isWell: !lateWrites })
  }
  return lines
}

/** Explains a miss of a tag or key that was written as if it were a pattern. */
export function literalStarIn({
  tags = [],
  keys = [],
}: Partial<Record<'tags' | 'keys', readonly string[] | undefined>>): string | undefined {
  if (tags.some((tag) => tag.includes('*')))
    return 'A * in a tag is no wildcard. Name a tag that the entries share, or use a pattern for their paths or keys.'
  return keys.some((key) => key.includes('*'))
    ? 'A * in a key is no wildcard. Use a pattern.'
    : undefined
}

/** Explains a response that lacks the admin API's own header. */
export function foreignAnswer(status: number): string {
  const start = `A proxy or other middleware answered ${status}, and not herdless.`
  if ([502, 503, 504].includes(status)) return `${start} The app behind it may be down or slow.`
  if (status === 404 || status === 405) return `${start} Check the path that admin() is mounted on.`
  return status < 400 || [401, 403, 407].includes(status)
    ? `${start} It may want you to sign in.`
    : start
}
