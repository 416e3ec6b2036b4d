import { setTimeout as sleep } from 'node:timers/promises'
import { HOLD_MS } from '../../src/checking/checker.js'
import type { Advice } from '../../src/operations/advice.js'
import { percent, plural, time, whole } from '../../src/operations/format.js'
import type { Report, RouteReport } from '../../src/operations/report.js'
import type { Duration } from '../../src/options/duration.js'
import { MISMATCH_KINDS } from '../../src/telemetry/events.js'
import { type Command, UsageError } from './command.js'
import { checkAnswers, WINDOW_FLAG } from './fleet-answers.js'
import { csv, json, type Output, OUTPUT_FLAGS, printable, warn, withOutput } from './output.js'
import { TARGET_FLAGS, withTarget } from './target.js'

const nameOf = ({ route }: RouteReport) => route ?? '(no route)'
const kindsOf = ({ mismatches }: RouteReport) => MISMATCH_KINDS.map((kind) => mismatches[kind])

function asCsv({ routes }: Report): string {
  const fields = ['route', 'mode', 'verdict', 'requests', 'hitRate', 'handlerTimeSavedMs'] as const
  return csv([
    [...fields, 'matched', ...MISMATCH_KINDS, 'rule', 'idealHitRate'],
    ...routes.map((one) => [
      ...fields.map((field) => one[field]),
      one.checks.matched,
      ...kindsOf(one),
      one.rule,
      one.idealHitRate,
    ]),
  ])
}

const adviceLines = (advice: readonly Advice[]) =>
  advice.flatMap(({ cause, fix }) => [`${cause}.`, `  ${fix}`])

function section(title: string, lines: readonly string[], output: Output): string {
  const body = lines.map((line) => `  ${printable(line)}\n`).join('')
  return body && `\n${output.paint('bold', printable(title))}\n${body}`
}

function detailsOf(route: RouteReport, output: Output): string {
  // An app on an earlier release sends no losses.
  const { losses = [] } = route as Partial<RouteReport>
  const lines = [
    ...route.findings.flatMap(({ kind, cause, fix, count, agoMs, example }) => [
      `${kind}: ${cause}. Seen ${plural(count, 'time')}, last ${time(agoMs)} ago at ${example}.`,
      `  ${fix}`,
    ]),
    ...losses.map(({ cause, count }) => `${plural(count, 'hit')} lost. ${cause}.`),
    ...adviceLines(route.advice),
    ...(route.rule ? [`Rule: ${route.rule}`] : []),
  ]
  return section(nameOf(route), lines, output)
}

/** The two rates of all the routes together. */
function summaryOf(routes: readonly RouteReport[]): string {
  const sum = (share: (one: RouteReport) => number) =>
    routes.reduce((all, one) => all + one.requests * share(one), 0)
  const reads = sum(() => 1)
  if (reads === 0) return ''
  const real = percent(sum(({ hitRate }) => hitRate) / reads)
  const ideal = percent(sum((one) => one.idealHitRate ?? one.hitRate) / reads)
  return `Of ${plural(reads, 'read')}, ${real} hit, and ${ideal} had an answer that was given before.\n`
}

function asText(found: Report, output: Output): string {
  const { name, processes, windowMs, routes } = found
  const { advice = [], config } = found as Partial<Report>
  const head = ['ROUTE', 'MODE', 'VERDICT', 'REQUESTS', 'HIT RATE', 'IDEAL', 'SAVED', 'MATCHED']
  const rows = routes.map((one) => [
    nameOf(one),
    one.mode,
    one.verdict,
    whole(one.requests),
    percent(one.hitRate),
    one.idealHitRate === undefined ? '-' : percent(one.idealHitRate),
    time(one.handlerTimeSavedMs),
    ...[one.checks.matched, ...kindsOf(one)].map(whole),
  ])
  return [
    `${printable(name)}: ${plural(processes, 'process', 'processes')}, the last ${time(windowMs)}\n`,
    summaryOf(routes),
    routes.some(({ mode }) => mode === 'shadow')
      ? 'In shadow mode, the hit rate and the time saved are what a live rule would have given.\n'
      : '',
    `\n${output.table([...head, ...MISMATCH_KINDS.map((kind) => kind.toUpperCase())], rows)}`,
    ...routes.map((one) => detailsOf(one, output)),
    section('The whole app', adviceLines(advice), output),
    section("Paste this in place of the cache's options", config?.split('\n') ?? [], output),
  ].join('')
}

function whyUnproved(routes: readonly RouteReport[]): string {
  if (routes.some(({ mode, losses }) => mode === 'shadow' && losses?.length))
    return 'no request would have been a hit, so no route is proved. The report says what to change.'
  return routes.length > 0 && routes.every(({ verdict }) => verdict === 'unchecked')
    ? "no hit was checked against its handler. To prove the routes, set verify or mode: 'shadow'."
    : "nothing was compared. Set mode: 'shadow' or verify on a rule, and repeat some requests."
}

export const report: Command = {
  summary: 'Show which routes are safe to cache, and exit with 1 on a mismatch or no proof',
  flags: {
    window: WINDOW_FLAG,
    allow: { value: 'KIND', many: true, help: 'A mismatch that does not fail: stale or unstable' },
    ...OUTPUT_FLAGS,
    ...TARGET_FLAGS,
  },
  example: 'report --url http://localhost:3000/_cache --window 15m',
  run: (args) =>
    withOutput(args, async (output) => {
      const allowed = args.list('allow')
      const odd = allowed.find((kind) => kind !== 'stale' && kind !== 'unstable')
      if (odd !== undefined) throw new UsageError(`--allow is '${odd}'. Use stale or unstable.`)
      const options = { window: args.text('window') as Duration | undefined }
      const found = await withTarget(args, async (target) => {
        const first = await target.report(options)
        if (first.routes.every(({ pending }) => pending === 0)) return first
        // A gate must not pass over what the last requests before it have found.
        await sleep(HOLD_MS + 250)
        return target.report(options)
      })
      const isWhole = checkAnswers(found)
      const { format } = output
      await output.write(
        format === 'json'
          ? `${json(found, 2)}\n`
          : format === 'csv'
            ? asCsv(found)
            : asText(found, output),
      )
      const failing = found.routes.filter(({ findings }) =>
        findings.some(({ kind, mayLeak }) => mayLeak || !allowed.includes(kind)),
      )
      const hasCompared = found.routes.some(({ checks }) => checks.matched + checks.mismatched > 0)
      if (failing.length > 0)
        warn(`${plural(failing.length, 'route')} gave a different answer than the cache.`)
      else if (!hasCompared) warn(whyUnproved(found.routes))
      return failing.length === 0 && hasCompared && isWhole ? 0 : 1
    }),
}
