import type { FastifyInstance, PrintRoutesOptions } from 'fastify'
import { segmentsOf } from '../../src/http/target.js'
import type { Mount } from '../../src/mount/mount.js'
import { isWrite } from '../../src/rules/rule-set.js'

interface Listed {
  readonly name: string
  readonly path: string
  readonly methods: readonly string[]
  /** One id per GET or write method, normalised so that adding routes does not change it. */
  readonly ids: string[]
  /** The names of its constraints. */
  readonly constraints: string[]
  /** Its hooks, as Fastify prints them. */
  hooks: string
}

/** Returns undefined if the app has routes, but Fastify prints them in a form that is not known. */
export function routeIds(app: FastifyInstance): Set<string> | undefined {
  const routes = list(app, {})
  if (routes.length === 0 && /[/*]/.test(app.printRoutes())) return undefined
  return new Set(routes.flatMap(({ ids }) => ids))
}

export function constraintNames(app: FastifyInstance): Set<string> {
  return new Set(list(app, {}).flatMap(({ constraints }) => constraints))
}

const FIX = 'Use "await app.register(httpCache, options)" before adding routes.'
const MOST_NAMED = 10

/**
 * Finds the `earlier` routes that have the hook named `inScope`. That hook is put in its lists
 * directly and named by a string, so neither an agent nor a minifier changes what is printed.
 * Fastify gives a context's hooks to all its routes, but calls `onRoute` only for those added later.
 * It warns of them, or returns an error if `routes` has a rule for one. Fastify does not show their
 * `config` before a request comes.
 */
export function checkMissed(
  app: FastifyInstance,
  mount: Mount,
  earlier: Set<string> | undefined,
  inScope: string,
): Error | undefined {
  if (!earlier && mount.isEnabled)
    mount.engine.reporter.warn(
      `some routes were added before the plugin had loaded, and are not cached. ${FIX}`,
    )
  if (!earlier?.size) return undefined
  const missed = list(app, { includeHooks: true }).filter(
    ({ ids, hooks }) => ids.some((id) => earlier.has(id)) && hooks.includes(`${inScope}()`),
  )
  const ruled = missed.filter((route) => hasRule(mount, route, app.prefix))
  const names = (routes: Listed[]) =>
    routes
      .slice(0, MOST_NAMED)
      .map(({ name }) => name)
      .join('; ') + (routes.length > MOST_NAMED ? ` and ${routes.length - MOST_NAMED} more` : '')
  const problem = 'routes were added before the plugin had loaded'
  if (ruled.length > 0)
    return new Error(
      `herdless: these ${problem}, so their rules cannot apply: ${names(ruled)}. ${FIX}`,
    )
  if (missed.length > 0 && mount.isEnabled)
    mount.engine.reporter.warn(`these ${problem}, and are not cached: ${names(missed)}. ${FIX}`)
  return undefined
}

function hasRule({ ruleSet }: Mount, { path, methods }: Listed, prefix: string): boolean {
  const below = `/${segmentsOf(path).slice(segmentsOf(prefix).length).join('/')}`
  return methods
    .flatMap((method) => (method === 'GET' ? ruleSet.reads(below) : ruleSet.writes(method, below)))
    .some(({ value, pattern }) => value && (!path.endsWith('*') || pattern.text.endsWith('*')))
}

/** Routes that share a parameter under different names are printed together, as `:id|:name`. */
const withoutNames = (path: string) =>
  path
    .replace(/:[^/(.|:-]*/g, ':')
    .split('/')
    .map((segment) => [...new Set(segment.split(/\|(?=:)/))].join('|'))
    .join('/')

function namesIn(constraints: string): string[] {
  try {
    return constraints ? Object.keys(JSON.parse(constraints) as object) : []
  } catch {
    return []
  }
}

function list(app: FastifyInstance, options: PrintRoutesOptions): Listed[] {
  const listing = app.printRoutes({ ...options, commonPrefix: false })
  const routes: Listed[] = []
  const parents: string[] = []
  for (const line of listing.split('\n')) {
    const [, indent = '', branch, text = ''] = /^([│ ]*)([├└]── )?(.*)$/.exec(line) ?? []
    const [, part = '', methods, constraints = ''] =
      /^(.*?)(?: \(([A-Z, -]+)\)(.*))?$/.exec(text) ?? []
    const last = routes.at(-1)
    if (text.startsWith('•')) {
      if (last) last.hooks += text
      continue
    }
    if (branch) parents.splice(indent.length / 4, Infinity, part)
    if (!methods) continue
    const path = parents.join('')
    const ids = methods
      .split(', ')
      .filter((method) => method === 'GET' || isWrite(method))
      .map((method) => `${method} ${withoutNames(path)}${constraints}`)
    routes.push({
      name: `${methods} ${path}`,
      path,
      methods: methods.split(', '),
      ids,
      constraints: namesIn(constraints),
      hooks: '',
    })
  }
  return routes
}
