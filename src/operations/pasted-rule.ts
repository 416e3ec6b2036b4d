import { inspect } from 'node:util'
import { parsePattern } from '../rules/pattern.js'
import { isTrackingCookie, isTrackingParam } from '../rules/tracking.js'
import type { Finding, RuleNote } from '../telemetry/route-notes.js'

/** Source text, as opposed to a value that has to be quoted. */
class Code {
  constructor(readonly text: string) {}
}

export interface Circumstances {
  readonly hasPassed: boolean
  readonly findings: readonly Finding[]
  readonly cookies: readonly string[]
  readonly parameters: readonly string[]
}

const LIVE_SHARE = 0.001

const literal = (value: unknown) =>
  value instanceof Code
    ? value.text
    : inspect(value, {
        breakLength: Infinity,
        compact: true,
        depth: 4,
        maxArrayLength: null,
        maxStringLength: null,
      }).replace(/^\[ (.*) \]$/s, '[$1]')

const hasFunction = (value: unknown) =>
  value === null || (Array.isArray(value) && value.includes(null))

/** The list that a rule has now, followed by one that the package exports. */
const joined = (now: unknown, exported: string) =>
  Array.isArray(now) && now.length > 0
    ? `[${now.map(literal).join(', ')}, ...${exported}]`
    : exported

/** `/products/:id` gives `products:{id}`. */
function tagFor(pattern: string): string {
  const { segments = [] } = parsePattern(pattern) ?? {}
  const words = segments.flatMap((one) => (one.kind === 'literal' ? one.text : []))
  const params = segments.flatMap((one) => (one.kind === 'param' ? `{${one.name}}` : []))
  return [words.at(-1) ?? 'home', ...params].join(':')
}

function changesFor(
  { own = {}, lists = {}, ...rule }: RuleNote,
  pattern: string,
  seen: Circumstances,
) {
  const changes: Record<string, unknown> = {}
  const partsOf = (kind: string) =>
    seen.findings.filter((one) => one.kind === kind).flatMap((one) => one.differences)
  if (seen.cookies.some(isTrackingCookie))
    changes.ignoreCookies = new Code(joined(lists.ignoreCookies, 'trackingCookies'))
  if (seen.parameters.some(isTrackingParam) && !Array.isArray(lists.query)) {
    const { ignore } = (lists.query ?? {}) as { ignore?: unknown }
    changes.query = new Code(`{ ignore: ${joined(ignore, 'trackingParams')} }`)
  }
  const unstable = partsOf('unstable').flatMap(
    (part) => /^header:(?!set-cookie$)(.*)/.exec(part)?.[1] ?? [],
  )
  if (unstable.length > 0)
    changes.omitHeaders = [...new Set([...((lists.omitHeaders ?? []) as string[]), ...unstable])]
  // Another status points to a guard, which no option would put before the cache.
  if (partsOf('caller').length > 0 && !partsOf('caller').includes('status') && rule.shared)
    Object.assign(changes, { shared: undefined, user: new Code('(req) => req.user?.id') })
  if (
    partsOf('stale').some((part) => !part.startsWith('header:')) &&
    !rule.isValue &&
    own.tags === undefined
  )
    changes.tags = [tagFor(pattern)]
  // Whatever is changed has to prove itself before it is served.
  if (Object.keys(changes).length > 0) return { ...changes, mode: 'shadow' }
  if (!seen.hasPassed || rule.mode === 'live') return undefined
  return { mode: 'live', verify: rule.verify || LIVE_SHARE }
}

/**
 * The route's rule as it should be next, for `routes`. Undefined if no option would help. A function
 * cannot be shown, so a name stands in for it, which fails at once if it is pasted as it is.
 */
export function pastedRule(
  route: string | undefined,
  rule: RuleNote,
  seen: Circumstances,
): string | undefined {
  const pattern = rule.pattern ?? route ?? ''
  const changes = changesFor(rule, pattern, seen)
  if (!changes) return undefined
  // The fields that graphqlRule() adds are not the user's to write.
  const isGraphql = rule.own?.safe === null
  const own = Object.entries((!isGraphql && rule.own) || {}).map(([name, value]) => {
    const standIn = new Code(`your${name.charAt(0).toUpperCase()}${name.slice(1)}`)
    return [name, hasFunction(value) ? standIn : value] as const
  })
  const options = Object.entries({ ...Object.fromEntries(own), ...changes })
    .filter(([, value]) => value !== undefined || isGraphql)
    .map(([name, value]) => `${name}: ${literal(value)}`)
  if (isGraphql) options.unshift('...graphqlRule(yourOptions)')
  const text = `{ ${options.join(', ')} }`
  if (rule.isValue || !parsePattern(pattern)) return text
  return `${literal(rule.own?.safe === true ? `POST ${pattern}` : pattern)}: ${text},`
}
