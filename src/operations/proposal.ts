import { parsePattern } from '../rules/pattern.js'
import { RouteTable } from '../rules/route-table.js'
import {
  isTrackingCookie,
  isTrackingParam,
  trackingCookies,
  trackingParams,
} from '../rules/tracking.js'
import type { Finding, MountNote, RuleNote } from '../telemetry/route-notes.js'
import { changed, configText, type Options, routeText, ruleText } from './pasted-rule.js'

/** What the report has seen of one route. */
export interface Circumstances {
  readonly route: string
  readonly rule: RuleNote
  readonly hasPassed: boolean
  readonly findings: readonly Finding[]
  readonly cookies: readonly string[]
  readonly parameters: readonly string[]
  /** The write routes after which its answers were stale, as keys for `routes`. */
  readonly writers: readonly string[]
  readonly audience: 'auto' | 'shared' | undefined
}

/** The changes that a route's evidence calls for. */
export interface Proposal {
  readonly seen: Circumstances
  /** Undefined if no option of its own would help. */
  readonly changes: Options | undefined
  /** The tag that each write route should invalidate. */
  readonly writes: readonly (readonly [name: string, tag: string])[]
}

type Routes = Record<string, Options | false>

const LIVE_SHARE = 0.001
/** A live route that begins to share is checked more often. */
const SHARED_SHARE = 0.01

const listOf = (value: unknown): unknown[] => (value === undefined ? [] : [value].flat())
const union = (a: unknown, b: readonly unknown[]) => [...new Set([...listOf(a), ...b])]
const patternOf = ({ rule, route }: Circumstances) => rule.pattern ?? route

function keyOf(seen: Circumstances): string {
  const { name, own } = seen.rule
  return name ?? (own?.safe === true ? `POST ${patternOf(seen)}` : patternOf(seen))
}

/** `/products/:id` gives `products` and `{id}`. */
function tagPartsOf(pattern: string): [name: string, ...params: string[]] {
  const { segments = [] } = parsePattern(pattern) ?? {}
  const words = segments.flatMap((one) => (one.kind === 'literal' ? one.text : []))
  const params = segments.flatMap((one) => (one.kind === 'param' ? `{${one.name}}` : []))
  return [words.at(-1)?.replace(/[{}*]/g, '') ?? 'home', ...params]
}

export function proposalFor(seen: Circumstances): Proposal {
  const { rule, audience } = seen
  const { own = {}, lists = {} } = rule
  const changes: Record<string, unknown> = {}
  const partsOf = (kind: string) =>
    seen.findings.filter((one) => one.kind === kind).flatMap((one) => one.differences)
  if (audience === 'auto') changes.audience = 'auto'
  if (audience === 'shared')
    Object.assign(changes, { shared: true, verify: Math.max(rule.verify, SHARED_SHARE) })
  if (seen.cookies.some(isTrackingCookie) && !rule.isAuto)
    changes.ignoreCookies = union(lists.ignoreCookies, trackingCookies)
  if (seen.parameters.some(isTrackingParam) && !Array.isArray(lists.query)) {
    const { ignore } = (lists.query ?? {}) as { ignore?: unknown }
    changes.query = { ignore: union(ignore, trackingParams) }
  }
  const unstable = partsOf('unstable').flatMap(
    (part) => /^header:(?!set-cookie$)(.*)/.exec(part)?.[1] ?? [],
  )
  if (unstable.length > 0) changes.omitHeaders = union(lists.omitHeaders, unstable)
  // Another status points to a guard, which may be inside the handler.
  if (partsOf('caller').length > 0 && !partsOf('caller').includes('status') && !rule.isValue) {
    if (rule.shared) changes.shared = false
    if (!rule.isAuto && !rule.isInFront) changes.audience = 'auto'
  }
  const isStale = !rule.isValue && partsOf('stale').some((part) => !part.startsWith('header:'))
  const tagParts = tagPartsOf(patternOf(seen))
  // The evidence does not show which record a write changed, so its tag covers the whole route.
  const writes = isStale ? seen.writers.map((name) => [name, tagParts[0]] as const) : []
  if (writes.length > 0) changes.tags = union(own.tags, [tagParts[0]])
  else if (isStale && own.tags === undefined) changes.tags = [tagParts.join(':')]
  // A route in shadow mode stays there, to prove the changes before anything is served.
  if (Object.keys(changes).length > 0)
    return {
      seen,
      writes,
      changes: rule.mode === 'live' ? changes : { ...changes, mode: 'shadow' },
    }
  const goesLive = seen.hasPassed && rule.mode === 'shadow'
  const live = { mode: 'live', verify: rule.verify || LIVE_SHARE }
  return { seen, writes, changes: goesLive ? live : undefined }
}

/** A new pattern such as `/users/:id` also covers `/users/me`, which must then get its own. */
function siblingsOf({ seen }: Proposal, all: readonly Proposal[]): Routes {
  const pattern = seen.rule.name === undefined && parsePattern(patternOf(seen))
  if (!pattern) return {}
  const table = new RouteTable<true>(false)
  table.add(pattern, true)
  const covered = all.filter(
    ({ seen: other, changes }) =>
      !changes &&
      other.rule.mount === seen.rule.mount &&
      Object.keys(other.rule.own ?? {}).length + Number(other.rule.name !== undefined) === 0 &&
      parsePattern(patternOf(other)) &&
      table.match(patternOf(other)).length > 0,
  )
  return Object.fromEntries(
    covered.map(({ seen: other }) => [keyOf(other), { mode: other.rule.mode }]),
  )
}

/** Lays a proposal over `routes`. A new write rule takes over what the write had invalidated so far. */
function apply(routes: Routes, proposal: Proposal, all: readonly Proposal[], mount: MountNote) {
  const { seen, changes, writes } = proposal
  if (!changes || !parsePattern(patternOf(seen))) return
  const given = (mount.routes ?? {}) as Routes
  routes[keyOf(seen)] = changed(seen.rule.own ?? {}, changes)
  Object.assign(routes, siblingsOf(proposal, all))
  for (const [name, tag] of writes) {
    const path = name.replace(/^\S+ /, '')
    if (!parsePattern(path)) continue
    const { invalidates = mount.invalidates, softInvalidates, autoInvalidate } = given[path] || {}
    const before = (routes[name] ?? given[name]) || { invalidates, softInvalidates, autoInvalidate }
    routes[name] = { ...before, invalidates: union(before.invalidates, [tag]) }
  }
}

type Mounts = Readonly<Record<string, MountNote>>

/** The lines for `routes` that one route needs, or a value's options. */
export function pastedRule(proposal: Proposal, all: readonly Proposal[], mounts: Mounts) {
  const { seen, changes } = proposal
  if (!changes) return undefined
  if (seen.rule.isValue || !parsePattern(patternOf(seen)))
    return ruleText(changed(seen.rule.own ?? {}, changes))
  const routes: Routes = {}
  apply(routes, proposal, all, mounts[seen.rule.mount ?? ''] ?? {})
  return Object.entries(routes)
    .map(([name, rule]) => routeText(name, rule))
    .join(' ')
}

function configOf(mount: MountNote, own: readonly Proposal[]): string {
  // `auto` suits every route, so it is set once. A rule that needs nothing else is then left as it is.
  const isAuto = own.some(({ changes }) => changes?.audience === 'auto')
  const all = own.map((one) => {
    if (one.changes?.audience !== 'auto') return one
    const rest: Options = { ...one.changes, audience: undefined, ignoreCookies: undefined }
    const isLeft = Object.keys(rest).some((name) => name !== 'mode' && rest[name] !== undefined)
    const kept = Object.entries(rest).filter(([, value]) => value !== undefined)
    return { ...one, changes: isLeft ? Object.fromEntries(kept) : undefined }
  })
  const given = Object.entries((mount.routes ?? {}) as Routes)
  const routes: Routes = Object.fromEntries(
    given.map(([name, rule]) => [name, rule && changed(rule, {})]),
  )
  for (const proposal of all) apply(routes, proposal, all, mount)
  return configText({ ...mount, ...(isAuto && { audience: 'auto' }), routes })
}

/** The options of each mount that should change, whole. Undefined if none should. */
export function pastedConfig(all: readonly Proposal[], mounts: Mounts): string | undefined {
  const configs = Object.entries(mounts).flatMap(([id, mount]) => {
    const own = all.filter(({ seen }) => seen.rule.mount === id)
    return own.some(({ changes }) => changes) ? configOf(mount, own) : []
  })
  return configs.join('\n\n') || undefined
}
