import { parsePattern } from '../rules/pattern.js'
import {
  isTrackingCookie,
  isTrackingParam,
  trackingCookies,
  trackingParams,
} from '../rules/tracking.js'
import type { Finding, RuleNote, Writer } from '../telemetry/route-notes.js'
import type { Advice } from './advice.js'
import { type Options, union } from './pasted-rule.js'

/** What the report has seen of one route. */
export interface Circumstances {
  readonly route: string
  readonly rule: RuleNote
  readonly hasPassed: boolean
  readonly findings: readonly Finding[]
  readonly cookies: readonly string[]
  readonly parameters: readonly string[]
  /** The write routes after which its answers were stale. */
  readonly writers: readonly Writer[]
  readonly audience: 'auto' | 'shared' | undefined
  readonly repeatsNotFound: boolean
  /** Why it may not go live though it has passed. */
  readonly held: Advice | undefined
  /** Why its row advises a rule of `false`. `isCertain` if that would cost it no hit. */
  readonly off: { readonly cause: string; readonly isCertain: boolean } | undefined
}

/** A rule that the evidence cannot justify alone, so it is printed as a comment. */
export interface Suggestion {
  readonly why: string
  readonly changes: Options | false
}

/** The changes that a route's evidence calls for. */
export interface Proposal {
  readonly seen: Circumstances
  /** Undefined if no option of its own would help, and `false` if it should not be cached. */
  readonly changes: Options | false | undefined
  readonly suggestions: readonly Suggestion[]
  /** The tag that it has been given, which the routes in `seen.writers` should invalidate. */
  readonly tag?: string | undefined
}

const LIVE_SHARE = 0.001
/** A live route that begins to share is checked more often. */
const SHARED_SHARE = 0.01

export const patternOf = ({ rule, route }: Circumstances) => rule.pattern ?? route

/** `/products/:id` gives `products` and `{id}`. */
function tagPartsOf(seen: Circumstances): [name: string, ...params: string[]] {
  const { route } = seen
  const { segments = [] } = parsePattern(patternOf(seen)) ?? {}
  const words = segments.flatMap((one) => (one.kind === 'literal' ? one.text : []))
  const params = segments.flatMap((one) => (one.kind === 'param' ? `{${one.name}}` : []))
  return [words.at(-1)?.replace(/[{}*]/g, '') ?? /\w+/.exec(route)?.[0] ?? 'home', ...params]
}

export function proposalFor(seen: Circumstances): Proposal {
  const { rule, audience, held, off } = seen
  // A rule that the user wrote may serve other routes or writes too, so it is never replaced.
  if (off?.isCertain && rule.mount !== undefined && rule.name === undefined)
    return { seen, changes: false, suggestions: [] }
  const suggestions: Suggestion[] = off
    ? [{ why: `${off.cause}. Use this if that will stay so.`, changes: false }]
    : []
  const { own = {}, lists = {} } = rule
  const changes: Record<string, unknown> = {}
  const partsOf = (kind: string) =>
    seen.findings.filter((one) => one.kind === kind).flatMap((one) => one.differences)
  if (audience === 'auto') changes.audience = 'auto'
  if (audience === 'shared')
    Object.assign(changes, { shared: true, verify: Math.max(rule.verify, SHARED_SHARE) })
  // Only `auto` keeps one caller's 404 from another.
  if (seen.repeatsNotFound && rule.isAuto) changes.statuses = union(lists.statuses ?? 200, [404])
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
  const [name, ...params] = tagPartsOf(seen)
  // The evidence does not show which record a write changed, so its tag covers the whole route.
  let tag: string | undefined
  if (isStale && seen.writers.length > 0) tag = name
  else if (isStale && own.tags === undefined) tag = [name, ...params].join(':')
  if (tag) changes.tags = union(own.tags, [tag])
  // A route in shadow mode stays there, to prove the changes before anything is served.
  if (Object.keys(changes).length > 0)
    return {
      seen,
      tag,
      suggestions,
      changes: rule.mode === 'live' ? changes : { ...changes, mode: 'shadow' },
    }
  const goesLive = seen.hasPassed && rule.mode === 'shadow'
  const live = { mode: 'live', verify: rule.verify || LIVE_SHARE }
  if (held) suggestions.push({ why: `${held.cause}. ${held.fix}`, changes: live })
  return { seen, suggestions, changes: goesLive && !held ? live : undefined }
}
