// Keeps a pattern that is `shared` or live from covering another of the app's routes.
import { unescape } from 'node:querystring'
import { BASE_URL, baseUrlOf } from '../../host/express.js'
import { watch } from '../../host/watch.js'
import { segmentsOf } from '../../http/target.js'
import type { Pattern } from '../../rules/pattern.js'
import { type Params, paramText } from '../../rules/template.js'
import type { Exchange } from '../../wire/exchange.js'
import type { Mount } from '../mount.js'
import type { RequestContext } from './context.js'

/** `shared` or `mode: 'live'` on `/users/:id` says nothing about the app's own `/users/me`. */
export function coversOtherRoute(ctx: RequestContext, path: string): boolean {
  const { mount, exchange, rule } = ctx
  const { ruleSet, engine } = mount
  if (!ruleSet.isBolderByParameter || !ruleSet.isBolder(rule) || exchange.route().rule) return false
  const [best] = ctx.body ? ruleSet.withBody(ctx.method, path) : ruleSet.reads(path)
  if (!best?.pattern.segments.some(({ kind }) => kind === 'param')) return false
  const other = specificRoute(exchange, best.pattern, path)
  // Under `auto` the handler is known, so one that is not clearly the pattern's own is refused too.
  // That cannot replace the first check, because it accepts a list with both `/:id` and `/me`, and
  // any route whose mount point is unknown.
  const isOwn = !other && (!rule.audience || isRouteOf(exchange, best.pattern))
  if (isOwn && !isFallback(exchange, best.pattern)) return false
  const start = `routes['${best.pattern.text}'] is ${rule.shared ? 'shared' : 'live'}, but`
  engine.reporter.warn(
    other
      ? `${start} the app has a separate route with /${other} in place of a parameter. That route is not cached until it has its own pattern.`
      : `${start} ${exchange.matchedRoute() ?? 'middleware'} answers some of its paths. Those are not cached until they have a pattern with no parameter.`,
  )
  return true
}

/** One segment of a router's mount point, and the parameter that took it, if one did. */
interface MountedSegment {
  readonly text: string
  param?: string
}

/** For each request, the mount points of the routers that it has entered since it passed the cache. */
const entered = new WeakMap<Exchange, MountedSegment[]>()

const plain = (segment: string) => unescape(segment).toLowerCase()

/**
 * Express does not say whether a router is mounted at `/users/me` or at `/users/:id`. The only sign
 * is `req.params` at the moment when `req.baseUrl` grows, so that is recorded for `specificRoute`.
 */
export function watchRouters({ ruleSet }: Mount, exchange: Exchange): void {
  if (!ruleSet.isBolderByParameter || exchange.followedBy() === 'handler') return
  const incoming = exchange.incoming as { params?: Params }
  const outside = segmentsOf(baseUrlOf(incoming)).length
  const segments: MountedSegment[] = []
  entered.set(exchange, segments)
  const written = () => {
    const parts = segmentsOf(baseUrlOf(incoming)).slice(outside)
    segments.splice(parts.length)
    const added = parts.slice(segments.length).map((part) => ({ text: plain(part) }))
    markParams(added, incoming.params ?? {}, segments)
    segments.push(...added)
  }
  watch(incoming, BASE_URL, { written })
}

function markParams(added: MountedSegment[], params: Params, earlier: MountedSegment[]): void {
  for (const name of Object.keys(params)) {
    const value = paramText(params, name)?.toLowerCase()
    // With `mergeParams`, a router also has the parameters of the routers above it.
    if (!value || earlier.some(({ param, text }) => param === name && text === value)) continue
    const free = added.filter(({ param }) => param === undefined)
    // A parameter may be only a part of its segment, as in `/@:handle`.
    const taken =
      free.find(({ text }) => text === value) ?? free.findLast(({ text }) => text.includes(value))
    if (taken) taken.param = name
  }
}

/**
 * Returns the segment that the app's route spells out where `pattern` has a parameter, such as the
 * `me` of `/users/me` for `/users/:id`. `path` is the one below the mount point that matched.
 */
function specificRoute(exchange: Exchange, pattern: Pattern, path: string): string | undefined {
  const inApp = literalsInApp(exchange)
  const inRule = pattern.segments.flatMap((one) => (one.kind === 'literal' ? plain(one.text) : []))
  // A route may have optional parts, so its segments are counted and not compared by position.
  const count = (list: string[], value: string) => list.filter((one) => one === value).length
  return segmentsOf(path)
    .filter((_, at) => pattern.segments[at]?.kind === 'param')
    .map(plain)
    .find((value) => count(inApp, value) > count(inRule, value))
}

/** The fixed segments of a route, which may be a pattern, a list of them or a regular expression. */
function literalsOf(route: string): string[] {
  const words = route.replaceAll('\\', '').split(/\(\?:|[/,{}()|?^$]/)
  return words.filter((word) => word && !/^[:*]/.test(word)).map(plain)
}

/** The segments that the app's route and the mount points above it spell out. */
function literalsInApp(exchange: Exchange): string[] {
  const routed = exchange.routed?.()
  if (!routed) return literalsOf(exchange.route().pattern ?? '')
  const own = literalsOf(routed.route ?? '')
  const mounted = entered.get(exchange)
  if (mounted) return [...mounted.flatMap(({ text, param }) => (param ? [] : text)), ...own]
  // Under `auto` the routers came before the look-up. Where their pattern is unknown, all of it counts.
  const whole = exchange.matchedRoute() ?? '*'
  return whole.startsWith('*') ? [...segmentsOf(routed.base).map(plain), ...own] : literalsOf(whole)
}

/** The whole pattern of each path that the app's route was declared with. */
function pathsOfRoute(exchange: Exchange): string[] {
  const whole = exchange.matchedRoute() ?? ''
  if (!whole.includes(',')) return [whole]
  // A list is joined with commas, and only its first path has the mount points before it.
  const list = exchange.routed?.().route ?? whole
  const above = whole.endsWith(list) ? whole.slice(0, -list.length) : ''
  const paths = whole.slice(above.length).split(',')
  return paths.map((path) => above + path)
}

/** A route's segments below the cache's mount point, without the expressions that limit parameters. */
function partsOf({ base }: Exchange, route: string): string[] {
  return segmentsOf(route.replace(/\(.*?\)|[{}?]/g, '')).slice(segmentsOf(base).length)
}

/**
 * True if the app has the very route that `pattern` names, and another one answered. That is a
 * `/users/:name` or `/users/*` which takes what `/users/:id` turns down.
 */
function isFallback(exchange: Exchange, { segments }: Pattern): boolean {
  const isNamed = (route: string) => {
    // An app may have a thousand routes, and this rules out most of them cheaply.
    if (segments.some((own) => own.kind === 'param' && !route.includes(`:${own.name}`)))
      return false
    const parts = partsOf(exchange, route)
    const isSame = (own: Pattern['segments'][number], at: number) =>
      own.kind === 'literal'
        ? plain(own.text) === plain(parts[at] ?? '')
        : own.kind === 'param' && parts[at] === `:${own.name}`
    return parts.length === segments.length && segments.every(isSame)
  }
  return !pathsOfRoute(exchange).some(isNamed) && exchange.routesBeside().some(isNamed)
}

/** True if the app's route spells out what `pattern` does, and takes any text for its parameters. */
function isRouteOf(exchange: Exchange, { segments }: Pattern): boolean {
  return pathsOfRoute(exchange).some((route) => {
    const parts = partsOf(exchange, route)
    const wildcard = parts.findIndex((part) => part.startsWith('*'))
    return segments.slice(0, wildcard < 0 ? undefined : wildcard).every((own, at) => {
      const part = parts[at] ?? ''
      if (own.kind === 'rest' || /^:[\w$]+$/.test(part)) return true
      return own.kind === 'literal' && plain(own.text) === plain(part)
    })
  })
}
