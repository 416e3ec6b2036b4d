import { isTrackingParam } from '../rules/tracking.js'
import type { Counts } from '../telemetry/stats/tally.js'
import { type Advice, code, headerName } from './advice.js'
import { rawHeaderWarning } from './cookie-advice.js'
import type { Evidence } from './evidence.js'
import { time } from './format.js'

/** Fewer repeats than this could be chance. */
const ENOUGH = 3

/** The inputs that keep making new entries, though the response is nearly always the same. */
export function needlessInputs(
  evidence: Evidence,
  route: string | undefined,
  of: 'query' | 'header',
) {
  const differing = evidence.clues(route, `${of}-differs`)
  const differs = (name: string) => differing.find((one) => one.name === name)?.count ?? 0
  const needless = evidence
    .clues(route, `${of}-same`)
    .filter(({ name, count }) => count >= ENOUGH && count >= 10 * differs(name))
    .map(({ name }) => name)
  const seen = [...evidence.names(route, `${of}-same`), ...differing.map(({ name }) => name)]
  return [...new Set([...needless, ...(of === 'query' ? seen.filter(isTrackingParam) : [])])]
}

/** The short cookies that keep giving visitors entries of their own, for the same answer. */
export const settingCookies = (evidence: Evidence, route: string | undefined) =>
  evidence.clues(route, 'setting').flatMap(({ name, count }) => (count >= ENOUGH ? name : []))

/** Says why a route that is cached hits less than it could. */
export function hintsFor(evidence: Evidence, route: string | undefined, counts: Counts): Advice[] {
  const hints: Advice[] = []
  const misses = counts.misses + counts.shadow.misses
  const isPoor = Math.max(counts.hitRate, counts.shadow.hitRate) < 0.5
  const { ttl } = evidence.rule(route) ?? {}

  const parameters = needlessInputs(evidence, route, 'query')
  if (parameters.length > 0) {
    hints.push({
      cause: `Each value of the query parameter ${code(parameters)} makes an entry of its own`,
      fix: parameters.every(isTrackingParam)
        ? 'Set `query: { ignore: trackingParams }`.'
        : 'The responses were the same. If the handler does not use it, add it to `query: { ignore }`.',
    })
  }
  const headers = needlessInputs(evidence, route, 'header')
  if (headers.length > 0) {
    hints.push({
      cause: `Each value of the request header ${code(headers)} makes an entry of its own`,
      fix: 'The responses were the same. Take it out of `Vary`, or if it is only read, add it to `ignoreHeaders`.',
    })
  }
  const settings = settingCookies(evidence, route)
  if (settings.length > 0) {
    hints.push({
      cause: `The cookie ${code(settings)} gives visitors entries of their own, though they got the same answers`,
      fix: `If it does not say who a visitor is, add it to the mount's \`ignoreCookies\`. A handler that reads it from \`req.cookies\` still splits by it. ${rawHeaderWarning(evidence.routesWith('raw-cookie'))}`,
    })
  }
  // After an invalidation or an expiry, the same few values only seem to be new.
  const areNew = evidence.count(route, 'needed', ['cold', 'variant']) >= misses / 2
  for (const of of isPoor && areNew && hints.length === 0 ? ['query', 'header'] : []) {
    const [top] = evidence.clues(route, `${of}-differs`)
    if (!top || top.count < Math.max(ENOUGH, misses / 2)) continue
    hints.push({
      cause: `Most misses come from new values of the ${of === 'query' ? 'query parameter' : 'request header'} ${code([top.name])}`,
      fix: 'It changes the response, so keep it. Fewer distinct values or a longer `ttl` would bring hits.',
    })
  }

  if (evidence.clues(route, 'changes-form').length > 0) {
    hints.push({
      cause:
        'A live call would not return what the loader returned: a `Date` would be a string, or an instance a plain object',
      fix: "Check that its callers can take that, or set `serializer: 'v8'`.",
    })
  }
  const [override] = evidence.clues(route, 'overrides-ttl')
  if (override && ttl !== undefined) {
    hints.push({
      cause: `The response's ${headerName(override.name)} gives it ${time(Math.max(0, override.ms / override.count))}, in place of the \`ttl\` of ${time(ttl)}`,
      fix: 'If the `ttl` should count, set `overrideTtl: true`.',
    })
  }
  const [expired] = evidence.clues(route, 'expired')
  if (isPoor && expired && expired.count >= Math.max(ENOUGH, misses / 2)) {
    hints.push({
      cause: `Its entries expire before they are asked for again, which takes ${time(expired.ms / expired.count)} on average`,
      fix: 'Raise `ttl` above that, or set `staleWhileRevalidate`.',
    })
  }
  return hints
}
