import { MAX_CALLERS } from '../telemetry/route-notes.js'
import { type Advice, adviceFor, code } from './advice.js'
import type { Evidence } from './evidence.js'

/** Reads that an ideal cache would have answered, and what stood in the way. */
export interface Loss {
  readonly cause: string
  readonly count: number
}

const MAX_LOSSES = 5

const PLAIN: Readonly<Record<string, string>> = {
  expired: 'The entry had expired',
  evicted: 'The entry had been evicted',
  request: 'The request asked for a new run',
  variant: 'A request header chose another variant',
  caller: 'Each caller has an entry of its own',
  credentials: 'Its handler reads the credentials, so any write that had them invalidated it',
  cold: 'No entry was there for it',
}

const INVALIDATORS: Readonly<Record<string, string>> = {
  code: 'A call in the code',
  sql: 'SQL that changed the schema or was not understood',
  write: 'A write',
  value: 'A cached value that changed',
  dashboard: 'An operator',
  command: 'An operator',
  api: 'An operator',
}

function worded(name: string, names: (kind: string) => string[]): string {
  const [, kind = '', rest = ''] = /^(\S+) ?(.*)$/s.exec(name) ?? []
  if (kind === 'refused') return adviceFor(rest, names(rest)).cause
  if (kind === 'table') {
    const [table = '', ...words] = rest.trim().split(' ')
    const statement = words.length > 0 ? `, by ${code([words.join(' ')])}` : ''
    return `A write to the table ${code([table])} invalidated it${statement}`
  }
  if (kind === 'write') return `${code([rest])} invalidated it`
  if (kind === 'input') return `It is kept apart by ${code(rest.split(' '))}`
  if (kind === 'invalidated')
    return INVALIDATORS[rest] ? `${INVALIDATORS[rest]} invalidated it` : 'It was invalidated'
  return PLAIN[kind] ?? kind
}

/**
 * A read is an ideal hit if its answer equals the last one for its URL, or the last one that its
 * caller got there. The runs whose answers could be compared stand for all the runs, if they are at
 * least half.
 */
export function idealOf(
  evidence: Evidence,
  route: string | undefined,
  requests: number,
  hitRate: number,
): { idealHitRate: number | undefined; losses: Loss[] } {
  const lost = evidence.count(route, 'lost')
  const compared = lost + evidence.count(route, 'needed')
  const runs = (1 - hitRate) * requests
  if (compared === 0 || compared < runs / 2)
    return { idealHitRate: hitRate === 1 ? 1 : undefined, losses: [] }
  const losses = evidence.clues(route, 'lost').map(({ name, count }) => ({
    cause: worded(name, (kind) => evidence.names(route, kind)),
    count: Math.round((count / compared) * runs),
  }))
  return {
    idealHitRate: hitRate + ((1 - hitRate) * lost) / compared,
    losses: losses.filter(({ count }) => count > 0).slice(0, MAX_LOSSES),
  }
}

/** What the answers of different callers have shown. */
export interface Callers {
  readonly differ: boolean
  /** How many got the same as another. */
  readonly alike: number
  /** Empty if no two were compared. */
  readonly text: string
}

export function callersOf(evidence: Evidence, route: string | undefined): Callers {
  const alike = evidence.alike(route)
  const differ = evidence.count(route, 'callers-differ') > 0
  const same = `the same for ${alike}${alike >= MAX_CALLERS ? ' or more' : ''} callers`
  return { differ, alike, text: differ ? 'differs by caller' : alike > 1 ? `was ${same}` : '' }
}

export function callsAdvice(evidence: Evidence, route: string | undefined): Advice[] {
  const hosts = evidence.names(route, 'calls')
  if (hosts.length === 0) return []
  const cause = `Its handler calls ${code(hosts)}, and nothing tracks changes there`
  return [{ cause, fix: 'Keep its `ttl` as short as that data needs, or invalidate it by a tag.' }]
}

const TRACKERS: Readonly<Record<string, string>> = {
  pg: 'trackPostgres',
  postgres: 'trackPostgres',
  mysql2: 'trackMysql',
  mongodb: 'trackMongo',
}

export const driverAdvice = (name: string): Advice => ({
  cause: `The app has loaded the driver ${code([name])}, and nothing tracks it`,
  fix: TRACKERS[name]
    ? `Call \`${TRACKERS[name]}\`, or a live page stays old for its whole \`ttl\` after a write.`
    : 'Give the pages that read through it `tags`, and name those in `invalidates` of the routes that write.',
})

/** The report cannot tell which routes use a driver, and a quiet hour passes whatever they read. */
export const heldAdvice = (drivers: readonly string[]): Advice => ({
  cause: `It has passed, but nothing tracks ${code(drivers)} and no write rule is known to invalidate its tags`,
  fix: 'Switch it on only if it does not read that database, the app invalidates it, or its data may be as old as its `ttl`.',
})
