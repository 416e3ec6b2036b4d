import { RequestMethod, type Type } from '@nestjs/common'
import { MetadataScanner, type ModulesContainer } from '@nestjs/core'
import { isRecord } from '../../src/options/check.js'
import type { Rule } from '../../src/rules/rule.js'
import { isWrite, type RuleSet } from '../../src/rules/rule-set.js'
import { CACHED, INVALIDATES } from './decorators.js'

/** What the decorators of one handler and its controller come to. */
export interface Handler {
  /** Part of the key, because Nest can choose between handlers by a header or by the host. */
  readonly id: string
  readonly rule: Rule | false | undefined
  readonly isCached: boolean
  readonly hasWildcard: boolean
  /** Its controller is built anew for each request. */
  readonly isScoped: boolean
  /** Its rule where a pattern's applies too. */
  under(base: Rule): Rule
}

export type Handlers = Map<Type, Map<unknown, Handler>>

const ALL = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE']

// Nest answers a POST with 201 unless told otherwise.
const POST_STATUSES = [200, 201, 203, 204]

const metadata = (key: string, target: object): unknown => Reflect.getMetadata(key, target)
const pathsOf = (target: object) => [metadata('path', target) ?? ''].flat() as string[]

/** Checks the decorators of every controller, so that a mistake shows at start-up. */
export function declareHandlers(
  modules: ModulesContainer,
  prefix: string,
  ruleSet: RuleSet,
): Handlers {
  const handlers: Handlers = new Map()
  const nameCounts = new Map<string, number>()
  for (const module of modules.values()) {
    // This is where `RouterModule` keeps a module's prefix.
    const own = metadata(`__module_path__${modules.applicationId}`, module.metatype)
    const base = `${prefix}/${typeof own === 'string' ? own : ''}`
    for (const wrapper of module.controllers.values()) {
      const controller = wrapper.metatype as Type
      const isScoped = !wrapper.isDependencyTreeStatic()
      const count = (nameCounts.get(controller.name) ?? 0) + 1
      nameCounts.set(controller.name, count)
      const prototype = controller.prototype as Record<string, object>
      const found = new Map<unknown, Handler>()
      for (const name of new MetadataScanner().getAllMethodNames(prototype)) {
        const method = prototype[name] as object
        const title = `${controller.name}.${name}`
        const declared = declare(ruleSet, controller, method, title, base)
        if (declared) found.set(method, { id: `${title} ${count}`, isScoped, ...declared })
      }
      handlers.set(controller, found)
    }
  }
  return handlers
}

function declare(
  ruleSet: RuleSet,
  controller: Type,
  handler: object,
  title: string,
  base: string,
): Omit<Handler, 'id' | 'isScoped'> | undefined {
  const verb = RequestMethod[metadata('method', handler) as RequestMethod] as string | undefined
  if (verb === undefined) return undefined
  const methods = verb === 'ALL' ? ALL : [verb]
  const given = ruleOf(controller, handler, methods)
  const paths = pathsOf(controller).flatMap((outer) =>
    pathsOf(handler).map((inner) => `/${base}/${outer}/${inner}`.replace(/\/+/g, '/')),
  )
  const params = [...new Set(paths.join(' ').match(/(?<=[:*])\w+|\*(?!\w)/g))]
  const hasWildcard = params.includes('*')
  if (!given) {
    const rule = given === false ? false : undefined
    return { rule, isCached: false, hasWildcard, under: (base) => base }
  }
  const { fields, isCached } = given
  const option = `the rule of ${title}`
  const rule = ruleSet.declare(fields, option, methods, paths[0] ?? '/', params)
  const joined = new Map<Rule, Rule>()
  function under(base: Rule): Rule {
    const one = joined.get(base) ?? ruleSet.refine(base, fields, option)
    joined.set(base, one)
    return one
  }
  return { rule, isCached, hasWildcard, under }
}

function ruleOf(controller: Type, handler: object, methods: string[]) {
  const [outer, own] = [metadata(CACHED, controller), metadata(CACHED, handler)]
  const isSafe = isRecord(own) && Boolean(own.safe)
  const reads = isSafe || methods.includes('GET') || methods.includes('QUERY')
  const writes = !isSafe && methods.some(isWrite)
  const lists = [writes ? metadata(INVALIDATES, controller) : [], metadata(INVALIDATES, handler)]
  const invalidates = lists.flatMap((list) => (list ?? []) as unknown[])
  const cached = own ?? (reads ? outer : undefined)
  if (cached && !isRecord(cached)) return { fields: cached, isCached: true }
  if (!cached && invalidates.length === 0) return cached === false && !writes ? false : undefined

  // A write takes only the controller's `user`, which its tags may name.
  const inherited = !isRecord(outer) ? {} : reads ? outer : { user: outer.user }
  const audience =
    isRecord(own) && (own.user ?? own.shared) ? { user: undefined, shared: undefined } : {}
  const fields = {
    ...(isSafe && { statuses: POST_STATUSES }),
    ...inherited,
    ...audience,
    ...(own as object | undefined),
    ...(invalidates.length > 0 && { invalidates }),
  }
  return { fields, isCached: Boolean(cached) }
}
