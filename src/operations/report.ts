import { inspect } from 'node:util'
import type { Engine } from '../engine/engine.js'
import { parsePattern } from '../rules/pattern.js'
import { RouteTable } from '../rules/route-table.js'
import type { MismatchKind } from '../telemetry/events.js'
import type { Finding } from '../telemetry/route-notes.js'
import { checkStatsOptions } from '../telemetry/stats/statistics.js'
import { type Counts, countsOf, type Tally } from '../telemetry/stats/tally.js'
import { type Advice, code } from './advice.js'
import { Evidence } from './evidence.js'
import { plural } from './format.js'
import { hintsFor, needlessInputs } from './hints.js'
import { gather, talliesIn, uncachedIn } from './overview.js'
import { pastedRule } from './pasted-rule.js'

const VERDICTS = ['mismatch', 'passed', 'unproven', 'unchecked'] as const

export interface RouteReport extends Pick<Counts, 'requests' | 'checks' | 'mismatches'> {
  /** Undefined for the requests whose route is not known. */
  readonly route: string | undefined
  readonly mode: 'live' | 'shadow'
  readonly verdict: (typeof VERDICTS)[number]
  /** These two are what a live rule would have given, if `mode` is `shadow`. */
  readonly hitRate: number
  readonly handlerTimeSavedMs: number
  readonly findings: readonly (Advice &
    Omit<Finding, 'at'> & {
      readonly agoMs: number
      /** It is a leak, or it is on a `shared` rule and could be hiding one. */
      readonly mayLeak: boolean
    })[]
  /** Differences that have no verdict yet. */
  readonly pending: number
  readonly advice: readonly Advice[]
  /** The rule to paste, if a change is called for. */
  readonly rule: string | undefined
}

export interface Report {
  readonly name: string
  readonly windowMs: number
  /** Those with a mismatch come first. */
  readonly routes: readonly RouteReport[]
  readonly processes: number
  readonly silent: number
  readonly cutOff: boolean
}

/** A route has passed after this many comparisons that matched. */
const ENOUGH_MATCHES = 10
const MAX_REASONS = 3

const FROZEN = {
  cause: 'A live value is frozen',
  fix: 'If a caller changes its result, add `copy: true`.',
}

// Traffic from permitted users alone cannot show a guard that comes after the cache.
const SKIPS_GUARDS = {
  cause: 'It is `shared`, so a hit skips any guard that comes after the cache',
  fix: 'Before you switch it on, request it signed out and as a user without permission.',
}

const MEANINGS: Record<MismatchKind, readonly [cause: string, fix: string]> = {
  caller: [
    'It differs by caller, so one caller would get the answer of another',
    'Set `user`, or put the header that it depends on in `vary`. For a value, give it a `scope` or a fuller `key`.',
  ],
  stale: [
    'Its data changed, and nothing invalidated it',
    'Give it a tag in `tags`, and name that tag in `invalidates` of the route that writes.',
  ],
  unstable: [
    'It differs on every run',
    'Take the time or the random part out, or name such a header in `omitHeaders`. It can hide other differences.',
  ],
}

const PER_REQUEST =
  ' If the header only describes its own request or process, list it in `omitHeaders`.'

const GUARD_FIRST = 'If a guard refuses some callers, mount the cache after it. Otherwise: '

function explained({ at, ...finding }: Finding, isShared: boolean, now: number) {
  const { kind, certain, differences } = finding
  const [meaning, usual] = MEANINGS[kind]
  const inHeaders = kind !== 'unstable' && differences.some((part) => part.startsWith('header:'))
  const mayBeGuard = kind === 'caller' && isShared && differences.includes('status')
  const fix = (mayBeGuard ? GUARD_FIRST : '') + usual + (inHeaders ? PER_REQUEST : '')
  const isVague = kind === 'unstable' ? differences.includes('body') : !certain
  const mayLeak = kind === 'caller' || (isShared && isVague)
  const cause = `${meaning}${finding.certain ? '' : ' (probably)'}: ${code(finding.differences)}`
  return { ...finding, agoMs: Math.max(0, now - at), cause, fix, mayLeak }
}

/** Express does not tell where a router is mounted, and past 500 routes the rest are `other`. */
const isLump = (route: string | undefined) =>
  route === undefined || route === 'other' || route.startsWith('*/')

/** Says what a route that has no mismatch still lacks. Undefined if it has passed. */
function doubtOf(
  { checks }: Counts,
  route: string | undefined,
  needsOthers: boolean,
): Advice | undefined {
  if (isLump(route)) {
    const cause = 'This row may stand for several routes, because their whole paths are not known'
    return { cause, fix: 'Give each a pattern in `routes`, even with an empty rule.' }
  }
  const { matched, discarded } = checks
  if (matched < ENOUGH_MATCHES) {
    const cause = `${plural(matched, 'answer')} matched a cached one, and ${ENOUGH_MATCHES} are needed`
    return { cause, fix: 'Let more requests for the same URLs come in.' }
  }
  if (discarded > matched) {
    const cause =
      'Most answers differed just before an invalidation, which proves nothing either way'
    return { cause, fix: 'Look again when there are fewer writes.' }
  }
  if (!needsOthers) return undefined
  return {
    cause: 'It is `shared`, but no two users were compared',
    fix: 'Request it as another user.',
  }
}

function reportOn(
  route: string | undefined,
  tallies: Tally[],
  evidence: Evidence,
  now: number,
): RouteReport {
  const counts = countsOf(tallies)
  const { requests, checks, mismatches, shadow } = counts
  const rule = evidence.rule(route)
  const mode = shadow.requests > 0 && rule?.mode !== 'live' ? 'shadow' : 'live'
  const { hitRate, handlerTimeSavedMs } = mode === 'shadow' ? shadow : counts
  const findings = evidence.findings(route)
  const isChecked = mode === 'shadow' || Boolean(rule?.verify) || checks.matched > 0
  const doubt = doubtOf(
    counts,
    route,
    rule?.shared === true && evidence.clues(route, 'other-caller').length === 0,
  )
  const isWrong = checks.mismatched > 0 || findings.length > 0
  const verdict = isWrong ? 'mismatch' : !isChecked ? 'unchecked' : doubt ? 'unproven' : 'passed'
  const refusals = uncachedIn(tallies, evidence)
    .filter(({ reason, count }) => reason !== 'shadow' && count >= requests / 20)
    .slice(0, MAX_REASONS)
    .map(({ cause, fix, count }) => ({ cause: `${cause} (${plural(count, 'request')})`, fix }))
  const seen = {
    hasPassed: verdict === 'passed',
    findings,
    cookies: evidence.names(route, 'cookie'),
    parameters: needlessInputs(evidence, route, 'query'),
  }
  return {
    route,
    mode,
    verdict,
    requests,
    hitRate,
    handlerTimeSavedMs,
    checks,
    mismatches,
    findings: findings.map((one) => explained(one, rule?.shared === true, now)),
    pending: evidence.pending(route),
    advice: [
      ...refusals,
      ...hintsFor(evidence, route, counts),
      ...(doubt && (verdict === 'unproven' || (isWrong && isLump(route))) ? [doubt] : []),
      ...(verdict === 'passed' && mode === 'shadow' && rule?.isValue ? [FROZEN] : []),
      ...(verdict === 'passed' && mode === 'shadow' && rule?.shared ? [SKIPS_GUARDS] : []),
    ],
    rule: rule && !isLump(route) ? pastedRule(route, rule, seen) : undefined,
  }
}

/** A new pattern such as `/users/:id` also covers `/users/me`, which must then get its own. */
function guardingSiblings(
  own: RouteReport,
  all: readonly RouteReport[],
  evidence: Evidence,
): RouteReport {
  const pattern =
    own.verdict === 'passed' && parsePattern(evidence.rule(own.route)?.pattern ?? own.route ?? '')
  if (!pattern || !own.rule) return own
  const table = new RouteTable<true>(false)
  table.add(pattern, true)
  const lines = all
    .filter(
      ({ route = '', mode, verdict }) =>
        mode === 'shadow' &&
        verdict !== 'passed' &&
        parsePattern(route) &&
        table.match(route).length > 0,
    )
    .filter(({ route }) => Object.keys(evidence.rule(route)?.own ?? {}).length === 0)
    .map(({ route }) => ` ${inspect(route)}: { mode: 'shadow' },`)
  return { ...own, rule: own.rule + lines.join('') }
}

export async function report(engine: Engine, options: unknown): Promise<Report> {
  const { window } = checkStatsOptions(options, '')
  const { reports, silent, cutOff } = await gather(engine, { window })
  const evidence = new Evidence(reports)
  const byRoute = new Map<string | undefined, Tally[]>()
  for (const tally of reports.flatMap(talliesIn)) {
    const { route } = tally.kind
    if (!byRoute.get(route)?.push(tally)) byRoute.set(route, [tally])
  }
  const rank = ({ verdict }: RouteReport) => VERDICTS.indexOf(verdict)
  const routes = Array.from(byRoute, ([route, own]) => reportOn(route, own, evidence, engine.now()))
    .filter(({ requests, verdict, pending }) => requests + pending > 0 || verdict !== 'unchecked')
    .sort((a, b) => rank(a) - rank(b) || b.handlerTimeSavedMs - a.handlerTimeSavedMs)
  return {
    name: reports[0]?.name ?? engine.reporter.name,
    windowMs: Math.max(0, ...reports.map(({ windowMs }) => windowMs)),
    routes: routes.map((one) => guardingSiblings(one, routes, evidence)),
    processes: reports.length,
    silent,
    cutOff,
  }
}
