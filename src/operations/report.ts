import type { Engine } from '../engine/engine.js'
import { isTrackingCookie } from '../rules/tracking.js'
import type { MismatchKind } from '../telemetry/events.js'
import type { Finding } from '../telemetry/route-notes.js'
import { checkStatsOptions } from '../telemetry/stats/statistics.js'
import { type Counts, countsOf, type Tally } from '../telemetry/stats/tally.js'
import { type Advice, code } from './advice.js'
import type { NamedCookies } from './cookie-advice.js'
import { Evidence } from './evidence.js'
import { percent, plural, time } from './format.js'
import { hintsFor, needlessInputs, settingCookies } from './hints.js'
import {
  type Callers,
  callersOf,
  callsAdvice,
  driverAdvice,
  heldAdvice,
  idealOf,
  type Loss,
} from './losses.js'
import { gather, talliesIn, type Uncached, uncachedIn } from './overview.js'
import { pastedConfig, pastedRule } from './pasted-config.js'
import { type Circumstances, type Proposal, proposalFor } from './proposal.js'
import { hasWriteRule, type Mounts } from './write-coverage.js'

const VERDICTS = ['mismatch', 'passed', 'unproven', 'unchecked'] as const

export interface RouteReport extends Pick<Counts, 'requests' | 'checks' | 'mismatches'> {
  /** Undefined for the requests whose route is not known. */
  readonly route: string | undefined
  readonly mode: 'live' | 'shadow'
  readonly verdict: (typeof VERDICTS)[number]
  /** A share of all reads. In shadow mode, this and the time are what a live rule would have given. */
  readonly hitRate: number
  readonly handlerTimeSavedMs: number
  /** The share of reads whose answer was a repeat. Undefined if too few could be compared. */
  readonly idealHitRate: number | undefined
  /** What makes up the difference between the two rates, the largest first. */
  readonly losses: readonly Loss[]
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
  /** What concerns the app as a whole. */
  readonly advice: readonly Advice[]
  /** A mount's options with all the changes made, to paste in place of those that it has. */
  readonly config: string | undefined
  readonly processes: number
  readonly silent: number
  readonly cutOff: boolean
}

/** A route has passed after this many comparisons that matched. */
const ENOUGH_MATCHES = 10
const MAX_REASONS = 3
/** A route is switched off only if it has had this many requests, and none could be stored. */
const ENOUGH_REFUSALS = 10
/** `shared` is advised once this many callers have got the same answer. */
const ENOUGH_CALLERS = 10
/** With fewer requests, a route has not shown yet whether caching pays. */
const ENOUGH_REQUESTS = 100
const HARDLY_ANY = 0.02

const FOR_CREDENTIALS = [
  'authorization',
  'cookie',
  'credential-header',
  'signed-in',
  'no-user',
  'guard',
]

/** No option can make such a response cacheable. */
const NEVER_STORED = ['event-stream', 'sql-write']
/** The reasons whose advice offers a rule of `false`. */
const FOR_FALSE = [...NEVER_STORED, 'session', 'invalidated']

const IN_FRONT =
  "No guard runs before `withCache`. Mount `httpCache` in the app, with `audience: 'auto'`."

const FROZEN = {
  cause: 'A live value is frozen',
  fix: 'If a caller changes its result, add `copy: true`.',
}

// Traffic from permitted users alone cannot show a guard that comes after the cache.
const SKIPS_GUARDS = {
  cause: 'It is `shared`, so a hit skips any guard that comes after the cache',
  fix: 'Before you switch it on, request it signed out and as a user without permission.',
}

const MOSTLY_ALIKE = {
  cause: 'Many callers got the same answer, but not all, so sharing is not advised',
  fix: "A write that is undone looks like that too. To find out, try `shared: true` with `mode: 'shadow'`.",
}

const MEANINGS: Record<MismatchKind, readonly [cause: string, fix: string]> = {
  caller: [
    'It differs by caller, so one caller would get the answer of another',
    "Set `audience: 'auto'` and not `shared`, or put the header that it depends on in `vary`. For a value, give it a `scope` or a fuller `key`.",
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

/** Where a router is mounted cannot always be told, and past 500 routes the rest are `other`. */
const isLump = (route: string | undefined) =>
  route === undefined || route === 'other' || route.startsWith('*/')

/** Says what a route that has no mismatch still lacks. Undefined if it has passed. */
function doubtOf(
  { checks, shadow }: Counts,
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
    const isBypassed = shadow.bypassed > shadow.requests / 2
    const fix = isBypassed
      ? 'Most requests would bypass the cache, so begin with the advice above.'
      : shadow.requests === 0
        ? 'Only the share of hits in `verify` is compared, so raise it or wait.'
        : 'Let more requests for the same URLs come in.'
    return { cause, fix }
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

/**
 * `shared` is advised only under `auto`, where every guard runs before the look-up, and only if the
 * handler itself has refused nobody.
 */
function audienceFor(
  route: string | undefined,
  evidence: Evidence,
  refusals: readonly Uncached[],
  { differ, alike }: Callers,
): 'auto' | 'shared' | undefined {
  const rule = evidence.rule(route)
  if (!rule || rule.isValue || rule.isInFront) return undefined
  if (!rule.isAuto) {
    const onlyTracks = evidence.names(route, 'cookie').every(isTrackingCookie)
    const needsIt = ({ reason }: Uncached) =>
      FOR_CREDENTIALS.includes(reason) && !(reason === 'cookie' && onlyTracks)
    return refusals.some(needsIt) ? 'auto' : undefined
  }
  // A 404 that hides a page from some callers shows in `differ`.
  const refuses = evidence
    .names(route, 'status')
    .some((status) => !/^(?:304|404|5..)$/.test(status))
  const isInDoubt = evidence.findings(route).length + evidence.pending(route) > 0
  const isSafe = !differ && !refuses && !isInDoubt && !isLump(route)
  const gains = evidence.count(route, 'lost', ['caller']) >= ENOUGH_CALLERS
  return !rule.shared && isSafe && gains && alike >= ENOUGH_CALLERS ? 'shared' : undefined
}

function audienceAdvice(audience: 'auto' | 'shared' | undefined, { text }: Callers): Advice[] {
  if (!audience || !text) return []
  const fix =
    audience === 'auto'
      ? "Set `audience: 'auto'`. Every guard then runs before the look-up, and callers share only where that is safe."
      : 'Set `shared: true`, if the handler itself refuses nobody. Its guards still run, and what it reads of a caller still splits its entries.'
  return [{ cause: `Its answer ${text}`, fix }]
}

/** The cost is the time that requests spent in the cache, apart from their handlers. */
function costAdvice(counts: Counts, isLive: boolean, idealHitRate: number | undefined): Advice[] {
  const { requests, hits, misses, latency, handlerTimeSavedMs } = counts
  if (requests < ENOUGH_REQUESTS) return []
  const fix = 'Unless its traffic changes, give it a rule of `false`.'
  if (idealHitRate !== undefined && idealHitRate < HARDLY_ANY) {
    const cause = `Only ${percent(idealHitRate)} of its answers are repeats, so caching it costs more than it saves`
    return [{ cause, fix }]
  }
  const { hit, miss, handler } = latency
  if (!isLive || !miss || !handler) return []
  const cost = misses * Math.max(0, miss.mean - handler.mean) + hits * (hit?.mean ?? 0)
  const cause = `Caching it costs more than it saves: about ${time(cost)} against ${time(handlerTimeSavedMs)}`
  return cost > handlerTimeSavedMs ? [{ cause, fix }] : []
}

/** Why the route's advice includes a rule of `false`, if it does. */
function offOf(
  requests: number,
  refusals: readonly Uncached[],
  [cost]: readonly Advice[],
): Circumstances['off'] {
  const refusal = refusals.slice(0, MAX_REASONS).find(({ reason }) => FOR_FALSE.includes(reason))
  if (!refusal) return cost && { cause: cost.cause, isCertain: false }
  const { reason, cause, count } = refusal
  return {
    cause: `${cause} (${count} of ${plural(requests, 'request')})`,
    isCertain: NEVER_STORED.includes(reason) && count >= Math.max(requests, ENOUGH_REFUSALS),
  }
}

/** What the processes have said of the app as a whole. */
interface Setup {
  readonly mounts: Mounts
  /** The database drivers that are loaded and not tracked. */
  readonly untracked: readonly string[]
}

function reportOn(
  route: string | undefined,
  tallies: Tally[],
  evidence: Evidence,
  { mounts, untracked }: Setup,
  now: number,
): [Omit<RouteReport, 'rule'>, Proposal | undefined] {
  const counts = countsOf(tallies)
  const { requests, checks, mismatches, shadow } = counts
  const rule = evidence.rule(route)
  const mode = shadow.requests > 0 && rule?.mode !== 'live' ? 'shadow' : 'live'
  const { overallHitRate: hitRate, handlerTimeSavedMs } = mode === 'shadow' ? shadow : counts
  const findings = evidence.findings(route)
  const isChecked = mode === 'shadow' || Boolean(rule?.verify) || checks.matched > 0
  const doubt = doubtOf(
    counts,
    route,
    rule?.shared === true && evidence.clues(route, 'other-caller').length === 0,
  )
  const isWrong = checks.mismatched > 0 || findings.length > 0
  const verdict = isWrong ? 'mismatch' : !isChecked ? 'unchecked' : doubt ? 'unproven' : 'passed'
  const refusals = uncachedIn(tallies, evidence).filter(
    ({ reason, count }) => reason !== 'shadow' && count >= requests / 20,
  )
  const callers = callersOf(evidence, route)
  const audience = audienceFor(route, evidence, refusals, callers)
  const ideal = idealOf(evidence, route, requests, hitRate)
  // The ideal builds on the hits, and in shadow mode the wrong ones count among them.
  if (mode === 'shadow' && isWrong) ideal.idealHitRate = undefined
  const isUntried = verdict === 'passed' && mode === 'shadow'
  const isExposed = untracked.length > 0 && !(rule && hasWriteRule(rule, mounts))
  const held = isUntried && isExposed ? heldAdvice(untracked) : undefined
  const cost =
    refusals.length === 0 && !audience
      ? costAdvice(counts, mode === 'live', ideal.idealHitRate)
      : []
  const advice = [
    ...refusals.slice(0, MAX_REASONS).map(({ reason, cause, fix, count }) => ({
      cause: `${cause} (${plural(count, 'request')})`,
      fix:
        rule?.isInFront && fix.includes('audience') && FOR_CREDENTIALS.includes(reason)
          ? IN_FRONT
          : fix,
    })),
    ...audienceAdvice(audience, callers),
    ...(rule?.isAuto &&
    !rule.shared &&
    callers.differ &&
    callers.alike >= ENOUGH_CALLERS &&
    evidence.count(route, 'lost', ['caller']) >= ENOUGH_CALLERS
      ? [MOSTLY_ALIKE]
      : []),
    ...hintsFor(evidence, route, counts),
    ...callsAdvice(evidence, route),
    ...cost,
    ...(held ? [held] : []),
    ...(doubt && (verdict === 'unproven' || (isWrong && isLump(route))) ? [doubt] : []),
    ...(isUntried && rule?.isValue ? [FROZEN] : []),
    ...(isUntried && rule?.shared && !rule.isAuto ? [SKIPS_GUARDS] : []),
  ]
  const seen = {
    hasPassed: verdict === 'passed',
    findings,
    cookies: evidence.names(route, 'cookie'),
    parameters: needlessInputs(evidence, route, 'query'),
    writers: evidence.writers(route),
    audience,
    held,
    off: offOf(requests, refusals, cost),
    repeatsNotFound:
      evidence.names(route, 'status')[0] === '404' &&
      evidence.count(route, 'lost', ['refused status']) >= ENOUGH_MATCHES,
  }
  const row = {
    route,
    mode,
    verdict,
    requests,
    hitRate,
    ...ideal,
    handlerTimeSavedMs,
    checks,
    mismatches,
    findings: findings.map((one) => explained(one, rule?.shared === true, now)),
    pending: evidence.pending(route),
    advice,
  } as const
  return [row, rule && route && !isLump(route) ? proposalFor({ ...seen, route, rule }) : undefined]
}

export async function report(engine: Engine, options: unknown): Promise<Report> {
  const { window } = checkStatsOptions(options, '')
  const { reports, silent, cutOff } = await gather(engine, { window, setup: true })
  const evidence = new Evidence(reports)
  const byRoute = new Map<string | undefined, Tally[]>()
  for (const tally of reports.flatMap(talliesIn)) {
    const { route } = tally.kind
    if (!byRoute.get(route)?.push(tally)) byRoute.set(route, [tally])
  }
  const rank = ({ verdict }: Pick<RouteReport, 'verdict'>) => VERDICTS.indexOf(verdict)
  const mounts = Object.fromEntries(reports.flatMap((one) => Object.entries(one.mounts ?? {})))
  const untracked = [...new Set(reports.flatMap((one) => one.untracked ?? []))]
  const setup = { mounts, untracked }
  const rows = Array.from(byRoute, ([route, own]) =>
    reportOn(route, own, evidence, setup, engine.now()),
  )
    .filter(([{ requests, verdict, pending }]) => requests + pending > 0 || verdict !== 'unchecked')
    .sort(([a], [b]) => rank(a) - rank(b) || b.handlerTimeSavedMs - a.handlerTimeSavedMs)
  const proposals = rows.flatMap(([, proposal]) => proposal ?? [])
  const rawReaders = evidence.routesWith('raw-cookie')
  const cookies = rows.flatMap(([{ route }]): NamedCookies[] => {
    const rule = evidence.rule(route)
    const names = [...settingCookies(evidence, route), ...evidence.names(route, 'cookie')]
    return rule ? [{ rule, names, isLump: isLump(route), rawReaders }] : []
  })
  const drivers = untracked.map(driverAdvice)
  return {
    name: reports[0]?.name ?? engine.reporter.name,
    windowMs: Math.max(0, ...reports.map(({ windowMs }) => windowMs)),
    routes: rows.map(([row, own]) => ({ ...row, rule: own && pastedRule(own, proposals, mounts) })),
    advice: drivers,
    config: pastedConfig(
      proposals,
      cookies,
      mounts,
      drivers.map(({ cause, fix }) => `${cause}. ${fix}`),
    ),
    processes: reports.length,
    silent,
    cutOff,
  }
}
