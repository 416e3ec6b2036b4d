import { unescape } from 'node:querystring'
import { BASE_URL, baseUrlOf } from '../../host/express.js'
import { watch } from '../../host/watch.js'
import { segmentsOf } from '../../http/target.js'
import type { Pattern } from '../../rules/pattern.js'
import { type Params, paramText } from '../../rules/template.js'
import type { Exchange } from '../../wire/exchange.js'
import type { Mount } from '../mount.js'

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
  if (!ruleSet.sharesByParameter) return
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
export function specificRoute(
  exchange: Exchange,
  pattern: Pattern,
  path: string,
): string | undefined {
  const route = exchange.routed ? exchange.routed().route : exchange.route().pattern
  const mounted = entered.get(exchange)?.filter(({ param }) => param === undefined) ?? []
  const inApp = [...mounted.map(({ text }) => text), ...literalsOf(route ?? '')]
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
