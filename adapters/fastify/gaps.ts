import type { FastifyInstance } from 'fastify'
import { isWrite } from '../../src/rules/rulebook.js'

/**
 * The routes that have the hook named `inScope` but not the one named `attached`. Fastify gives a
 * context's hooks to all its routes, but calls `onRoute` only for those added after the plugin.
 */
export function routesMissed(app: FastifyInstance, inScope: string, attached: string): string[] {
  const listing = app.printRoutes({ includeHooks: true, commonPrefix: false })
  const routes: { name: string; hooks: string; matters: boolean }[] = []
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
    const matters = methods.split(', ').some((method) => method === 'GET' || isWrite(method))
    routes.push({ name: `${methods} ${parents.join('')}`, hooks: '', matters })
  }
  const has = (hooks: string, name: string) => hooks.includes(`${name}()`)
  return routes
    .filter(({ hooks, matters }) => matters && has(hooks, inScope) && !has(hooks, attached))
    .map(({ name }) => name)
}
