// Keeps a pattern that is `shared` or live from covering another of the app's routes.
import { unescape } from 'node:querystring'
import { BASE_URL, baseUrlOf } from '../../host/express.js'
import { watch } from '../../host/watch.js'
import { segmentsOf } from '../../http/target.js'
import type { Pattern, Segment } from '../../rules/pattern.js'
import { type Params, paramText } from '../../rules/template.js'
import type { Exchange } from '../../wire/exchange.js'
import type { Mount } from '../mount.js'
import type { RequestContext } from './context.js'

/** The pattern with a parameter that makes this request `shared` or live, if that is what does. */
function boldPatternOf(ctx: RequestContext, path: string): Pattern | undefined {
  const { mount, exchange, rule } = ctx
  const { ruleSet } = mount
  if (!ruleSet.isBolderByParameter || !ruleSet.isBolder(rule) || exchange.route().rule) return
  const [best] = ctx.body ? ruleSet.withBody(ctx.method, path) : ruleSet.reads(path)
  return best?.pattern.segments.some(({ kind }) => kind === 'param') ? best.pattern : undefined
}

/** `shared` or `mode: 'live'` on `/users/:id` says nothing about the app's own `/users/me`. */
export function coversOtherRoute(ctx: RequestContext, path: string): boolean {
  const { exchange, rule } = ctx
  const pattern = boldPatternOf(ctx, path)
  if (!pattern) return false
  const other = specificRoute(exchange, pattern, path)
  // Under `auto` the handler is known, so one that is not clearly the pattern's own is refused too.
  // That cannot replace the first check, because it accepts a list with both `/:id` and `/me`.
  const isOwn = !other && (!rule.audience || isRouteOf(exchange, pattern))
  if (isOwn && !isFallback(exchange, pattern)) return false
  // Where the mount points are unknown, what looks like a fixed segment may be a parameter's value.
  warn(ctx, pattern, exchange.matchedRoute()?.startsWith('*') ? undefined : other)
  return true
}

/**
 * For a handler that has looked at its caller. `shared` allows that only to the route that its
 * pattern names, because Express can hide that route from `isFallback`, as in a sub-app.
 */
export function isSharedByAnotherName(ctx: RequestContext): boolean {
  const pattern = ctx.rule.shared ? boldPatternOf(ctx, ctx.path) : undefined
  if (!pattern || isRouteOf(ctx.exchange, pattern)) return false
  warn(ctx, pattern, undefined)
  return true
}

function warn(
  { mount, rule, exchange }: RequestContext,
  { text }: Pattern,
  other: string | undefined,
) {
  const start = `routes['${text}'] is ${rule.shared ? 'shared' : 'live'}, but`
  mount.engine.reporter.warn(
    other
      ? `${start} the app has a separate route with /${other} in place of a parameter. That route is not cached until it has its own pattern.`
      : `${start} ${exchange.matchedRoute() ?? 'middleware'} answers some of its paths, so those were not stored. If that is the route that you mean, give the pattern its names, or put the rule on the route itself. If not, give those paths a pattern with no parameter.`,
  )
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

/** Stands for the pattern of the mount points where that is unknown, as behind a function. */
function mountPointsSeen(exchange: Exchange): string {
  const parts = entered.get(exchange)?.map(({ text, param }) => (param ? `:${param}` : text))
  return parts ? [exchange.base, ...parts].join('/') : (exchange.routed?.().base ?? '')
}

/** A route's segments below the cache's mount point, without the expressions that limit parameters. */
function partsOf(exchange: Exchange, route: string): string[] {
  const whole = route.startsWith('*/') ? mountPointsSeen(exchange) + route.slice(1) : route
  return segmentsOf(whole.replace(/\(.*?\)|[{}?]/g, '')).slice(segmentsOf(exchange.base).length)
}

const isParam = (part = '') => /^:[\w$]+$/.test(part)

function isSpelt(segment: Segment, part = ''): boolean {
  if (segment.kind === 'literal') return plain(segment.text) === plain(part)
  return segment.kind === 'rest' || part === `:${segment.name}`
}

/** True if the app's route names the parameters as `pattern` does. It may have more of them. */
function isRouteOf(exchange: Exchange, { segments }: Pattern): boolean {
  return pathsOfRoute(exchange).some((route) => {
    const parts = partsOf(exchange, route)
    return segments.every(
      (one, at) => isSpelt(one, parts[at]) || (one.kind === 'literal' && isParam(parts[at])),
    )
  })
}

/**
 * True if `pattern` does not spell out the route that answered, and another route has its shape. The
 * first may be a `/users/:name` or `/users/*` which takes what `/users/:id` turns down.
 */
function isFallback(exchange: Exchange, { segments }: Pattern): boolean {
  const own = pathsOfRoute(exchange)
  const isNamed = (route: string) => {
    const parts = partsOf(exchange, route)
    return segments.every((one, at) => isSpelt(one, parts[at]))
  }
  if (own.some(isNamed) || segments.at(-1)?.kind === 'rest') return false
  const literals = segments.flatMap((one) => (one.kind === 'literal' ? one.text.toLowerCase() : []))
  return exchange.routesBeside().some((route) => {
    // An app may have a thousand routes, and this rules out most of them cheaply.
    if (own.includes(route) || !literals.every((text) => route.toLowerCase().includes(text)))
      return false
    const parts = partsOf(exchange, route)
    const fits = (one: Segment, at: number) =>
      one.kind === 'param' ? isParam(parts[at]) : isSpelt(one, parts[at])
    return parts.length === segments.length && segments.every(fits)
  })
}
