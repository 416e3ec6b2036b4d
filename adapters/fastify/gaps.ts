import type { FastifyInstance } from 'fastify'
import { isWrite } from '../../src/rules/rule-set.js'

interface Listed {
  readonly name: string
  /** One id per GET or write method, normalised so that adding routes does not change it. */
  readonly ids: string[]
  hooks: string
}

export function routeIds(app: FastifyInstance): Set<string> {
  return new Set(list(app, false).flatMap(({ ids }) => ids))
}

/**
 * The `earlier` routes that have the hook named `inScope` but not the one named `attached`. Fastify
 * gives a context's hooks to all its routes, but calls `onRoute` only for those added later.
 */
export function routesMissed(
  app: FastifyInstance,
  earlier: Set<string>,
  inScope: string,
  attached: string,
): string[] {
  const has = (hooks: string, name: string) => hooks.includes(`${name}()`)
  return list(app, true)
    .filter(
      ({ ids, hooks }) =>
        ids.some((id) => earlier.has(id)) && has(hooks, inScope) && !has(hooks, attached),
    )
    .map(({ name }) => name)
}

function list(app: FastifyInstance, includeHooks: boolean): Listed[] {
  const listing = app.printRoutes({ includeHooks, commonPrefix: false })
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
    routes.push({ name: `${methods} ${path}`, ids, hooks: '' })
  }
  return routes
}
