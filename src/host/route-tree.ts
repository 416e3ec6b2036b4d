import { unescape } from 'node:querystring'
import { splitTarget } from '../http/target.js'
import { serverOf } from './node.js'
import { baseUrlOf, type RoutedRequest } from './express.js'

/** An app, a router or a route, with the fields by which Express 4 and 5 link them. */
export interface Branch {
  readonly stack?: unknown
  readonly path?: unknown
  readonly methods?: { readonly get?: boolean; readonly trace?: boolean }
  readonly parent?: Branch
  readonly mountpath?: unknown
  readonly _router?: Branch
  readonly router?: Branch
}

export interface Link {
  readonly name?: string
  readonly route?: Branch
  readonly handle: Branch
  match(path: string): boolean | Match | undefined
}

interface Match {
  readonly path?: string
  readonly params?: Record<string, unknown>
  /** Only the latest routers tell it. */
  readonly pattern?: unknown
}

/** A mount path that matches itself, as `/shops/:id` does. */
export const PLAIN_PATH = /^[\w/:.-]*$/

export function linksOf(branch: Branch): Link[] {
  // In Express 4, reading `app.router` throws.
  const { stack } = ('lazyrouter' in branch ? branch._router : branch.router) ?? branch
  return Array.isArray(stack) ? (stack as Link[]) : []
}

/** An older layer keeps the result of its last match, so an object that inherits from it is asked. */
export function probe(link: Link, path: string): Match | undefined {
  const copy = Object.create(link) as Link & Match
  try {
    const result = copy.match(path)
    return result === true ? copy : result || undefined
  } catch {
    // A parameter has a broken escape.
    return undefined
  }
}

/** The layers that lead from the app to a route, and the mount paths of the apps among them. */
type Way = readonly (Link | string)[]

interface Known {
  readonly ways: readonly Way[]
  /** The app that the request was in when no way was found. Another may lead to one. */
  readonly failedIn: unknown
  /** The latest pattern, and a test for the mount points that it stands for. */
  last?: readonly [test: RegExp, pattern: string]
}

const MAX_WAYS = 16
const known = new WeakMap<object, Known>()

const MAX_DEPTH = 16

/** The whole patterns of the other GET routes, in all the routers that `originalUrl` leads into. */
export function routesAlong(
  incoming: RoutedRequest,
  originalUrl: string,
  wrapped?: object,
): string[] {
  const [own, others]: [string[], string[]] = [[], []]
  const visit = (branch: Branch, rest: string, above: string, depth: number) => {
    for (const link of linksOf(branch)) {
      const { route, handle } = link
      // A route for all methods is middleware.
      if (route?.methods?.get && !route.methods.trace)
        for (const path of [route.path].flat())
          if (typeof path === 'string') (route === incoming.route ? own : others).push(above + path)
      const match = !route && depth < MAX_DEPTH && linksOf(handle).length > 0 && probe(link, rest)
      if (!match) continue
      const below = rest.slice(takenBy(match).length) || '/'
      visit(handle, below, above + mountPointOf(link, match), depth + 1)
    }
  }
  const { path } = splitTarget(originalUrl)
  const apps = new Set(appsOf(incoming, wrapped))
  for (let { app } = incoming as { app?: Branch }; app; app = app.parent) apps.add(app)
  for (const app of apps) {
    const above = mountPathsOf(app)?.join('')
    if (above === undefined) continue
    visit(
      app,
      path.slice(path.split('/', above.split('/').length).join('/').length) || '/',
      above,
      0,
    )
  }
  return others.filter((pattern) => !own.includes(pattern))
}

/**
 * The pattern of the mount points above the request's route, such as `/shops/:shop`. Express mostly
 * keeps only a matcher for each, so it is worked out from what they match. Undefined if that fails.
 */
export function mountPatternOf(
  incoming: RoutedRequest,
  originalUrl: string,
  wrapped?: object,
): string | undefined {
  const { route, app } = incoming as { route: Branch; app?: Branch }
  let own = known.get(route)
  if (!own || (own.ways.length === 0 && own.failedIn !== app))
    known.set(route, (own = { ways: waysTo(route, appsOf(incoming, wrapped), app), failedIn: app }))
  const { ways, last } = own
  if (ways.length === 1 && ways[0]?.length === 1) return ''
  const base = baseUrlOf(incoming)
  if (last?.[0].test(base)) return last[1]
  // After an error the request has left its router, and `url` is whole again.
  for (const url of [base + incoming.url, originalUrl]) {
    for (const way of ways) {
      const found = follow(way, splitTarget(url).path)
      if (found === undefined) continue
      if (ways.length === 1 && found && found !== last?.[1]) own.last = [testOf(found), found]
      return found
    }
  }
  return base === '' && ways.length === 0 ? '' : undefined
}

const testOf = (pattern: string) =>
  new RegExp(`^${pattern.replace(/[^\w/:]/g, '\\$&').replace(/:\w+/g, '[^/]+')}$`)

function waysTo(route: Branch, roots: Branch[], app: Branch | undefined): Way[] {
  const ways: Way[] = []
  const visit = (branch: Branch, way: Way) => {
    for (const link of linksOf(branch)) {
      if (ways.length >= MAX_WAYS || way.includes(link)) continue
      if (link.route === route) ways.push([...way, link])
      else if (!link.route) visit(link.handle, [...way, link])
    }
  }
  for (const root of roots) visit(root, [])
  const paths = ways.length === 0 && app && mountPathsOf(app)
  if (paths) visit(app, paths)
  return ways
}

/**
 * An app that is mounted on a router has no `parent`, so a search begins at the server, or at the
 * listener that a front mount wraps.
 */
function appsOf(incoming: RoutedRequest, wrapped: object | undefined): Branch[] {
  const listeners = wrapped ? [wrapped] : (serverOf(incoming)?.listeners('request') ?? [])
  return listeners.filter((listener) => 'handle' in listener) as Branch[]
}

/** `app.use` hides an app in a closure, so the way to such an app is found from below. */
function mountPathsOf(app: Branch): string[] | undefined {
  const paths: string[] = []
  for (let { parent, mountpath } = app; parent; { parent, mountpath } = parent) {
    if (typeof mountpath !== 'string' || !PLAIN_PATH.test(mountpath)) return undefined
    paths.unshift(mountpath.replace(/\/$/, ''))
  }
  return paths
}

const takenBy = ({ path = '' }: Match) => path.replace(/\/$/, '')

function mountPointOf(link: Link, match: Match): string {
  if (typeof match.pattern === 'string') return match.pattern.replace(/\/$/, '')
  return patternOf(link, takenBy(match), match.params ?? {})
}

/** If `path` leads along this way, returns the pattern of its mount points. */
function follow(way: Way, path: string): string | undefined {
  let [base, pattern] = ['', '']
  for (const step of way) {
    const rest = path.slice(base.length) || '/'
    if (typeof step === 'string') {
      base += rest.split('/', step.split('/').length).join('/')
      pattern += step
      continue
    }
    const match = probe(step, rest)
    if (!match) return undefined
    if (step.route) break
    base += takenBy(match)
    pattern += mountPointOf(step, match)
  }
  return pattern
}

const MAX_SPELLINGS = 8
/** For each layer, how its fixed segments were first spelt. Clients choose their case. */
const spellings = new WeakMap<Link, string[]>()

/** Turns what one layer matched into its pattern. A segment that may be changed is not fixed. */
function patternOf(link: Link, taken: string, params: Record<string, unknown>): string {
  const segments = taken.split('/')
  const shown = [...segments]
  const names = new Set(Object.keys(params))
  const name = (at: number, param: string | undefined) => {
    const value = params[param ?? '']
    const isNamed = typeof value === 'string' && /^\D/.test(param ?? '')
    const text = unescape(segments[at] ?? '')
    const start = isNamed && at > 0 && names.size === 1 ? text.lastIndexOf(value) : 0
    shown[at] = isNamed ? `${text.slice(0, Math.max(0, start))}:${param}` : '*'
    names.delete(param ?? '')
  }
  for (let at = 1; at < segments.length; at++) {
    const changed = segments.with(at, `${segments[at]}0`).join('/')
    const other = probe(link, changed)
    if (other?.path !== changed) continue
    name(
      at,
      Object.keys(params).find((one) => String(other.params?.[one]) !== String(params[one])),
    )
  }
  // A parameter with an expression of its own, such as an id of 24 digits, accepts no such change.
  for (const param of names) {
    const holds = (one: string, at: number) =>
      shown[at] === one && unescape(one).includes(String(params[param]))
    const at = segments.findLastIndex(holds)
    if (at > 0) name(at, param)
  }
  const pattern = shown.join('/').replace(/(?:\/\*)+/g, '/*')
  const seen = spellings.get(link) ?? []
  spellings.set(link, seen)
  const same = seen.find((one) => one.toLowerCase() === pattern.toLowerCase())
  return same ?? (seen.length < MAX_SPELLINGS ? (seen.push(pattern), pattern) : '/*')
}
