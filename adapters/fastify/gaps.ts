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
  /** Its hooks, as Fastify prints them. */
  hooks: string
}

export function routeIds(app: FastifyInstance): Set<string> {
  return new Set(list(app, {}).flatMap(({ ids }) => ids))
}

const FIX = 'Use "await app.register(httpCache, options)" before adding routes.'
const MOST_NAMED = 10

/**
 * Finds the `earlier` routes that have the hook named `inScope` but not the one named `attached`.
 * Fastify gives a context's hooks to all its routes, but calls `onRoute` only for those added later.
 * It warns of them, or returns an error if `routes` has a rule for one. Fastify does not show their
 * `config` before a request comes.
 */
export function checkMissed(
  app: FastifyInstance,
  mount: Mount,
  earlier: Set<string>,
  inScope: string,
  attached: string,
): Error | undefined {
  if (earlier.size === 0) return undefined
  const missed = list(app, { includeHooks: true }).filter(
    ({ ids, hooks }) =>
      ids.some((id) => earlier.has(id)) &&
      hooks.includes(`${inScope}()`) &&
      !hooks.includes(`${attached}()`),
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

function list(app: FastifyInstance, options: PrintRoutesOptions): Listed[] {
  const listing = app.printRoutes({ ...options, commonPrefix: false })
  const routes: Listed[] = []
  const parents: string[] = []
  for (const line of listing.split('\n')) {
    const [, indent = '', branch, text = ''] = /^([│ ]*)([├└]── )?(.*)$/.exec(line) ?? []
    const [, part = '', methods] = /^(.*?)(?: \(([A-Z, -]+)\).*)?$/.exec(text) ?? []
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
      .map((method) => `${method} ${path.replace(/:[^/]*/g, ':')}`)
    routes.push({
      name: `${methods} ${path}`,
      path,
      methods: methods.split(', '),
      ids,
      hooks: '',
    })
  }
  return routes
}
