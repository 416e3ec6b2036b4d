import type { Advice } from '../../../src/operations/advice.js'
import { percent, plural, time, whole } from '../../../src/operations/format.js'
import type { Report, RouteReport } from '../../../src/operations/report.js'
import { call } from './api.js'
import { copyable } from './copyable.js'
import { badge, type Child, h, notice, panel, prose, table } from './dom.js'
import { liveSections } from './live-sections.js'
import type { View } from './view.js'

const TONES = { mismatch: 'bad', passed: 'ok', unproven: 'warn', unchecked: 'bypass' }

const nameOf = ({ route }: RouteReport) => route ?? '(no route)'

const mayLeak = ({ findings }: RouteReport) => findings.some((one) => one.mayLeak)
const leakBadge = (isShown: boolean) => isShown && [' ', badge('may leak', 'bad')]

/** Only `verify` compares an answer that a client was given. */
const wasServed = ({ findings, mode }: RouteReport) =>
  findings.length > 0 ? findings.some((one) => one.mode === 'verify') : mode === 'live'

function mismatchSummary(wrong: readonly RouteReport[], lack: Child): Child {
  const [served, leaking] = [wrong.filter(wasServed).length, wrong.filter(mayLeak).length]
  const inShadow = wrong.length - served
  return notice(
    served + leaking > 0 ? 'bad' : 'warn',
    served > 0 && h('b', '', `${plural(served, 'route')} served a wrong answer from the cache. `),
    inShadow > 0 && [
      h('b', '', `${plural(inShadow, 'route')} in shadow mode would have served a wrong answer.`),
      ' Those clients got the real one. ',
    ],
    leaking > 0 && `${plural(leaking, 'route')} may give one caller's answer to another when live.`,
    lack,
  )
}

function summary({ routes, silent, cutOff }: Report): Child {
  const count = (verdict: string) => routes.filter((one) => one.verdict === verdict).length
  const lack = (silent > 0 || cutOff) && ' Some processes did not answer, so there may be more.'
  const wrong = routes.filter(({ verdict }) => verdict === 'mismatch')
  if (wrong.length > 0) return mismatchSummary(wrong, lack)
  if (count('passed') > 0)
    return notice(
      'ok',
      h('b', '', 'No mismatch.'),
      ` ${whole(count('passed'))} of ${plural(routes.length, 'route')} passed.`,
      lack,
    )
  const how =
    count('unproven') > 0
      ? ' Too little has been compared so far.'
      : " Set `mode: 'shadow'` or `verify` on a rule, and let requests come in."
  return notice('warn', h('b', '', 'Nothing is proven yet.'), prose(how), lack)
}

function figures(routes: readonly RouteReport[]): Child {
  const kinds = ({ mismatches }: RouteReport) =>
    Object.entries(mismatches).flatMap(([kind, count]) =>
      count > 0 ? [badge(`${whole(count)} ${kind}`, 'bad'), ' '] : [],
    )
  return table(
    routes,
    [
      ['Route', nameOf, 'name'],
      ['Mode', ({ mode }) => mode],
      ['Verdict', (one) => [badge(one.verdict, TONES[one.verdict]), leakBadge(mayLeak(one))]],
      ['Requests', ({ requests }) => whole(requests), 'number'],
      ['Hit rate', ({ hitRate }) => percent(hitRate), 'number'],
      [
        'Ideal',
        ({ idealHitRate: ideal }) => (ideal === undefined ? '–' : percent(ideal)),
        'number',
      ],
      ['Time saved', ({ handlerTimeSavedMs }) => time(handlerTimeSavedMs), 'number'],
      ['Matched', ({ checks }) => whole(checks.matched), 'number'],
      ['Mismatches', (one) => (one.checks.mismatched > 0 ? kinds(one) : '–')],
    ],
    'No route has had a request yet.',
  )
}

function findingOf(finding: RouteReport['findings'][number]): Child {
  const { kind, mode, cause, fix, count, agoMs, example, mayLeak } = finding
  return h(
    'p',
    '',
    badge(kind, 'bad'),
    leakBadge(mayLeak),
    ' ',
    prose(`${cause}. `),
    mayLeak &&
      kind !== 'caller' &&
      h('b', '', prose("The route is `shared`, and this could be hiding one caller's data. ")),
    `Seen ${plural(count, 'time')}, last ${time(agoMs)} ago at `,
    h('code', '', example),
    mode === 'shadow' ? ', in shadow mode. ' : ', in an answer that was served. ',
    prose(fix),
  )
}

const adviceOf = ({ cause, fix }: Advice) => h('p', '', prose(`${cause}. ${fix}`))

function lossesOf(losses: RouteReport['losses']): Child {
  const items = losses.map(({ cause, count }) =>
    h('li', '', `${plural(count, 'hit')}: `, prose(cause)),
  )
  return losses.length > 0 && [h('p', '', 'What cost it hits:'), h('ul', 'losses', items)]
}

function details(route: RouteReport): Child {
  // A process of release 0.2.0 sends no losses.
  const { findings, advice, rule, verdict, losses = [] } = route
  if (findings.length + advice.length + losses.length === 0 && !rule) return undefined
  return h(
    'article',
    'route',
    h('h3', '', nameOf(route), ' ', badge(verdict, TONES[verdict]), leakBadge(mayLeak(route))),
    findings.map(findingOf),
    lossesOf(losses),
    advice.map(adviceOf),
    rule && copyable(`the rule for ${nameOf(route)}`, rule),
  )
}

function sectionsOf(report: Report): Child[] {
  const { advice = [], config } = report
  const ofApp =
    advice.length > 0 && h('article', 'route', h('h3', '', 'The whole app'), advice.map(adviceOf))
  const steps = [ofApp, ...report.routes.map(details)].filter(Boolean)
  const hint =
    'Since each process started. A hit rate is a share of all reads, and the ideal is the share whose answer was a repeat. For a route in shadow mode, the hit rate and the time are what a live rule would have given.'
  return [
    summary(report),
    panel('Routes', h('p', 'hint', hint), figures(report.routes)),
    config &&
      panel(
        'The config to paste',
        h('p', 'hint', "It has the changes below, and takes the place of the mount's options."),
        copyable('the config', config),
      ),
    steps.length > 0 && panel('What to do', steps),
  ]
}

export function reportView(): View {
  const { element, draw } = liveSections()
  let isLoading = false

  async function load(): Promise<void> {
    if (isLoading || !element.isConnected) return
    isLoading = true
    try {
      // The overview's window does not apply, or a mismatch would vanish after a minute.
      draw(sectionsOf(await call('report')))
    } catch (error) {
      // Only the summary is replaced, so that the rest can still be read and copied.
      draw([notice('bad', (error as Error).message, ' What is shown may be out of date.')])
    }
    isLoading = false
  }
  return { element, open: () => void load(), refresh: () => void load() }
}
