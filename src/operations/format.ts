import type { TableRead } from '../entry/sql-tags.js'

// Number formatting shared by the dashboard and the CLI.

export const whole = (value: number) => Math.round(value).toLocaleString('en')

export const percent = (share: number) => `${(share * 100).toFixed(1)}%`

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
  const one = ({ table, rows }: TableRead) => {
    if (table === '*') return 'every table'
    return rows ? `${table} (${rows.length > 1 ? 'rows' : 'row'} ${listed(rows)})` : table
  }
  return listed(reads.map(one))
}
