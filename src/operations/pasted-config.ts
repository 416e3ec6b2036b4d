// Lays the report's proposals over a mount's options, without undoing a rule that is there.
import { parsePattern, type Pattern, type Segment } from '../rules/pattern.js'
import { methodsCoveredBy, parseKey } from '../rules/rule-set.js'
import { isTrackingCookie, trackingCookies } from '../rules/tracking.js'
import type { MountNote } from '../telemetry/route-notes.js'
import { doubtfulCookies, type NamedCookies, whyToIgnore } from './cookie-advice.js'
import {
  changed,
  configText,
  type Optional,
  optionLines,
  type Options,
  routeText,
  ruleText,
  union,
} from './pasted-rule.js'
import { type Circumstances, patternOf, type Proposal } from './proposal.js'
import type { Mounts } from './write-coverage.js'

type Routes = Record<string, Options | false>

const SHARED = 'Keep each new `shared` only if the handler itself refuses nobody.'
const AGAIN =
  'A changed rule stays in shadow mode. Read the report again, and it switches on those that pass.'
const MAX_NAMED = 3

function keyOf(seen: Circumstances): string {
  const { name, own } = seen.rule
  return name ?? (own?.safe === true ? `POST ${patternOf(seen)}` : patternOf(seen))
}

/** Where several patterns match a path, the first segment that differs in rank decides. */
const RANKS = { literal: 0, param: 1, rest: 2 }
const rankOf = (segment: Segment | undefined) => (segment ? RANKS[segment.kind] : 0)

/**
 * How `other` stands to `own`. It `covers` all its paths, or it `loses` some of its own paths to it.
 * Undefined if a rule for `own` changes nothing for it.
 */
function standing(own: Pattern, other: Pattern): 'covers' | 'loses' | undefined {
  const differences: number[] = []
  for (let at = 0; at < Math.max(own.segments.length, other.segments.length); at++) {
    const [a, b] = [own.segments[at], other.segments[at]]
    if (a?.kind === 'literal' && b?.kind === 'literal' && a.text !== b.text) return undefined
    if (rankOf(a) !== rankOf(b)) differences.push(rankOf(b) - rankOf(a))
    if (a?.kind === 'rest' || b?.kind === 'rest') break
    if (!a || !b) return undefined
  }
  if (differences.every((one) => one > 0)) return 'covers'
  return (differences[0] ?? 0) > 0 ? 'loses' : undefined
}

/** True for two keys that match the same requests, such as `/users/:id` and `/users/:name`. */
function areTwins(a: string, b: string): boolean {
  const [own, other] = [parseKey(a), parseKey(b)]
  if (a === b || own.method !== other.method || !own.pattern || !other.pattern) return false
  const ways = [standing(own.pattern, other.pattern), standing(other.pattern, own.pattern)]
  return ways.every((way) => way === 'covers')
}

/** The pattern of the paths that two keys have in common. */
function overlapOf(a: string, b: string): string {
  const [own = [], other = []] = [a, b].map((key) => parseKey(key).pattern?.segments)
  const parts = Array.from({ length: Math.max(own.length, other.length) }, (_, at) => {
    const [first] = [other[at], own[at]]
      .flatMap((one) => one ?? [])
      .sort((x, y) => rankOf(x) - rankOf(y))
    return first?.kind === 'literal' ? first.text : first?.kind === 'param' ? `:${first.name}` : '*'
  })
  return `/${parts.join('/')}`
}

/** For keys that match one path. A key with a method wins over the same pattern without one. */
function byPrecedence(a: string, b: string): number {
  const rank = (key: string) => {
    const { method, pattern } = parseKey(key)
    return `${pattern?.segments.map(rankOf).join('')}${method ? ' ' : '.'}`
  }
  return rank(a) < rank(b) ? -1 : 1
}

/** The changes to one mount's `routes`, and notes on what could not be written there. */
class Draft {
  readonly changes: Routes = {}
  readonly notes = new Set<string>()
  readonly optional: Optional = { defaults: [], routes: [] }
  readonly #given: Routes

  /** `all` has a proposal for each of the app's routes, if only to leave it as it is. */
  constructor(
    mount: MountNote | undefined,
    private readonly all: readonly Proposal[],
  ) {
    this.#given = (mount?.routes ?? {}) as Routes
  }

  get routes(): Routes {
    const given = Object.entries(this.#given).map(([key, rule]) => [key, rule && changed(rule, {})])
    return { ...(Object.fromEntries(given) as Routes), ...this.changes }
  }

  read({ seen, changes, tag }: Proposal): void {
    if (changes === undefined || !this.#admits(seen, changes)) return
    const key = keyOf(seen)
    this.changes[key] = changes && changed(this.changes[key] || (seen.rule.own ?? {}), changes)
    if (!changes) this.notes.add(`${seen.route} is switched off. ${seen.off?.cause}.`)
    else if (changes.shared) this.notes.add(SHARED)
    if (changes && changes.mode === 'shadow') this.notes.add(AGAIN)
    if (tag && seen.writers.length === 0)
      this.notes.add(
        `Nothing invalidates the tag '${tag}' yet. Do that wherever the data of ${seen.route} changes.`,
      )
    if (seen.rule.name === undefined) this.#spare(seen)
  }

  /** Call it after all changes are made, so that an optional line keeps those of its key. */
  suggest({ seen, suggestions }: Proposal): void {
    const key = keyOf(seen)
    const rule = this.routes[key] || {}
    for (const { why, changes } of suggestions) {
      const reason = `${seen.route}: ${why}`
      if (!this.#admits(seen, changes, ` ${why}`)) continue
      // A `false` in place of this rule would stop its writes from invalidating.
      if (!changes && !parseKey(key).method && methodsCoveredBy(rule).length > 1)
        this.notes.add(
          `${reason} Give its writes keys with a method, and then use ${routeText(key, false)}`,
        )
      else this.optional.routes.push(reason, routeText(key, changes && changed(rule, changes)))
    }
  }

  /** A route's own `ignoreCookies` replaces the mount's, so a cookie goes in the list that applies. */
  suggestCookies(rows: readonly NamedCookies[], ofMount: unknown): void {
    const { routes, optional } = this
    const holderOf = ({ rule }: NamedCookies) => {
      const key = rule.name ?? rule.pattern ?? ''
      return (routes[key] || {}).ignoreCookies === undefined ? undefined : key
    }
    for (const key of new Set(rows.map(holderOf))) {
      const names = doubtfulCookies(rows.filter((row) => holderOf(row) === key))
      if (names.length === 0) continue
      if (key === undefined) {
        const lines = optionLines({ ignoreCookies: union(ofMount, names) })
        optional.defaults.push(whyToIgnore(names, rows), ...lines)
        continue
      }
      const rule = routes[key] || {}
      const ignoreCookies = union(rule.ignoreCookies, names)
      optional.routes.push(whyToIgnore(names, rows), routeText(key, { ...rule, ignoreCookies }))
    }
  }

  /** A write has only its most specific rule, so the tag goes into the one that it has now. */
  write(key: string, tag: string): void {
    const [holder = key] = this.#rivals(key, 'covers')
    const rule = this.routes[holder] ?? {}
    const isBlocked =
      holder === key && !(key in this.routes) && this.#rivals(key, 'loses').length > 0
    if (!rule || isBlocked || !parseKey(key).pattern) return this.leave(key, tag)
    this.changes[holder] = { ...rule, invalidates: union(rule.invalidates, [tag]) }
  }

  leave(write: string, tag: string): void {
    this.notes.add(`Have ${write} invalidate the tag '${tag}'.`)
  }

  /** True if the route can have a key. If not, a note says what to do by hand. */
  #admits(seen: Circumstances, changes: Options | false, caveat = ''): boolean {
    const key = keyOf(seen)
    const rule = changes && ruleText(changes)
    const twin = this.all.find(
      ({ seen: other }) => other.rule.mount === seen.rule.mount && areTwins(key, keyOf(other)),
    )
    if (twin) {
      this.notes.add(
        `${seen.route} is left out, since a key for it would cover ${twin.seen.route} too. Use ${rule} on the route itself.${caveat}`,
      )
      return false
    }
    const [rival] = seen.rule.name === undefined ? this.#rivals(key, 'loses') : []
    if (rival === undefined && parseKey(key).pattern) return true
    const first = rival
      ? `a key for it would take requests from '${rival}'. Give ${overlapOf(key, rival)} a key with that rule, and then`
      : 'no key is written like it. Give each of its paths a key, and'
    this.notes.add(`${seen.route} is left out, since ${first} use ${rule}.${caveat}`)
    return false
  }

  /** The keys for the same method whose patterns stand so to this key's, the most specific first. */
  #rivals(key: string, wanted: 'covers' | 'loses'): string[] {
    const { method = 'GET', pattern } = parseKey(key)
    // The new rules for reads do not displace each other, since each is for a route of the app's.
    const routes = method === 'GET' ? this.#given : this.routes
    return Object.entries(routes)
      .flatMap(([other, rule]) => {
        const { method: named, pattern: theirs } = parseKey(other)
        const applies = (named ? [named] : methodsCoveredBy(rule)).includes(method)
        return pattern && theirs && applies && standing(pattern, theirs) === wanted ? other : []
      })
      .sort(byPrecedence)
  }

  /** A new pattern such as `/users/:id` also covers `/users/me`, which must then get its own. */
  #spare(seen: Circumstances): void {
    const pattern = parsePattern(patternOf(seen))
    for (const { seen: other, changes } of this.all) {
      const { mount, own = {}, name, mode } = other.rule
      const theirs = parsePattern(patternOf(other))
      const hasNoRule = name === undefined && Object.keys(own).length === 0
      if (changes !== undefined || mount !== seen.rule.mount || !hasNoRule || !pattern || !theirs)
        continue
      const isSpared = Object.keys(this.changes).some((key) => areTwins(key, keyOf(other)))
      if (!isSpared && standing(theirs, pattern) === 'covers') this.changes[keyOf(other)] = { mode }
    }
  }
}

/** `mount` is the id of the one whose `routes` are being drafted. */
function addWrites(
  draft: Draft,
  { seen, tag }: Proposal,
  mount: string | undefined,
  mounts: Mounts,
): void {
  if (tag === undefined) return
  for (const { mount: id, key } of seen.writers) {
    const isListed = id !== undefined && id in mounts
    if (id !== undefined && id === mount) draft.write(key, tag)
    else if (mount === seen.rule.mount && !isListed) draft.leave(key, tag)
  }
}

/** The lines for `routes` that one route needs, or the options of a rule that has no place there. */
export function pastedRule(proposal: Proposal, all: readonly Proposal[], mounts: Mounts) {
  const { seen, changes } = proposal
  if (changes === undefined) return undefined
  const { mount, isValue, own = {} } = seen.rule
  const draft = new Draft(mounts[mount ?? ''], all)
  if (!isValue) draft.read(proposal)
  if (!(keyOf(seen) in draft.changes)) return changes ? ruleText(changed(own, changes)) : undefined
  addWrites(draft, proposal, mount, mounts)
  return Object.entries(draft.changes)
    .map(([name, rule]) => routeText(name, rule))
    .join(' ')
}

/** `auto` suits every route, so it is set once. A rule that needs nothing else is then left as it is. */
function withoutAuto(proposal: Proposal): Proposal {
  if (!proposal.changes || proposal.changes.audience !== 'auto') return proposal
  const kept = Object.entries(proposal.changes).filter(
    ([name]) => name !== 'audience' && name !== 'ignoreCookies',
  )
  const isLeft = kept.some(([name]) => name !== 'mode')
  return { ...proposal, changes: isLeft ? Object.fromEntries(kept) : undefined }
}

/** Requests whose route is not known can have no key, so their tracking cookies are the mount's to ignore. */
function trackingFor(rows: readonly NamedCookies[], mount: MountNote): Options {
  const isNeeded = rows.some(
    ({ rule, names, isLump }) => isLump && !rule.isAuto && names.some(isTrackingCookie),
  )
  return isNeeded ? { ignoreCookies: union(mount.ignoreCookies, trackingCookies) } : {}
}

/** The options of each mount that should change, whole. `first` is what has to be done before. */
export function pastedConfig(
  all: readonly Proposal[],
  cookies: readonly NamedCookies[],
  mounts: Mounts,
  first: readonly string[],
): string | undefined {
  const configs = Object.entries(mounts).flatMap(([id, mount]) => {
    const own = all.filter(({ seen }) => seen.rule.mount === id)
    const isAuto = own.some(({ changes }) => changes && changes.audience === 'auto')
    const rest = own.map(withoutAuto)
    const draft = new Draft(mount, rest)
    for (const proposal of rest) draft.read(proposal)
    for (const proposal of all) addWrites(draft, proposal, id, mounts)
    const rows = cookies.filter(({ rule }) => rule.mount === id)
    const defaults = isAuto ? { audience: 'auto' } : trackingFor(rows, mount)
    const options: Options = { ...mount, ...defaults, routes: draft.routes }
    for (const proposal of rest) draft.suggest(proposal)
    draft.suggestCookies(rows, options.ignoreCookies)
    const { changes, optional } = draft
    const added = [Object.keys({ ...defaults, ...changes }), optional.defaults, optional.routes]
    if (added.flat().length + draft.notes.size === 0) return []
    const routes = [...own.map(({ seen }) => seen.route), ...Object.keys(draft.changes)]
    const label = `This is for the mount of ${[...new Set(routes)].slice(0, MAX_NAMED).join(', ')}.`
    const notes = [...(Object.keys(mounts).length > 1 ? [label] : []), ...first, ...draft.notes]
    return configText(options, notes, optional)
  })
  return configs.join('\n\n') || undefined
}
