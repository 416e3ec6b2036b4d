import { RequestMethod, type Type } from '@nestjs/common'
import { MetadataScanner, type ModulesContainer } from '@nestjs/core'
import { isRecord } from '../../src/options/check.js'
import type { Rule } from '../../src/rules/rule.js'
import { isWrite, type RuleSet } from '../../src/rules/rule-set.js'
import { CACHED, DECORATED, INVALIDATES } from './decorators.js'

/** What the decorators of one handler and its controller come to. */
export interface Handler {
  /** Part of the key, because Nest can choose between handlers by a header or by the host. */
  readonly id: string
  readonly name: string
  /** Its HTTP method, or `ALL`. */
  readonly verb: string
  readonly rule: Rule | false | undefined
  readonly isCached: boolean
  readonly hasWildcard: boolean
  /** Its controller is built anew for each request. */
  readonly isScoped: boolean
  /** Its rule where a pattern's applies too. */
  under(base: Rule): Rule
}

const ALL = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE']

// Nest answers a POST with 201 unless told otherwise.
const POST_STATUSES = [200, 201, 203, 204]

const metadata = (key: string, target: object): unknown => Reflect.getMetadata(key, target)
const pathsOf = (target: object) => [metadata('path', target) ?? ''].flat() as string[]

/**
 * Each method carries a `Mark` under this key. Agents copy metadata to their wrappers, because
 * Nest's own guards and pipes would not work otherwise.
 */
const MARK = 'herdless:mark'

interface Mark {
  readonly of: object
}

/** A decorator may have copied another method's mark to this one, which then gets its own. */
function markOf(method: object): Mark {
  const known = metadata(MARK, method) as Mark | undefined
  const mark = known?.of === method ? known : { of: method }
  Reflect.defineMetadata(MARK, mark, method)
  return mark
}

/** The handlers of an app's controllers. */
export class Handlers {
  /** They are kept by prototype, which a proxy or a wrapper of a class shares with it. */
  readonly #byController = new Map<unknown, Map<unknown, Handler>>()

  /** Checks the decorators of every controller, so that a mistake shows at start-up. */
  constructor(
    modules: ModulesContainer,
    prefix: string,
    ruleSet: RuleSet,
    private readonly warn: (message: string) => void,
  ) {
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
          const declared = declare(ruleSet, controller, name, title, base)
          if (!declared) continue
          const id = `${title} ${count}${selectorsOf(controller, method)}`
          const handler = { id, name, isScoped, ...declared }
          // A constructor may have bound or wrapped the method, and Nest then calls that function.
          const called = (wrapper.instance as Record<string, unknown> | undefined)?.[name]
          for (const one of [method, called])
            if (typeof one === 'function') found.set(markOf(one), handler)
        }
        this.#byController.set(prototype, found)
        // The constructor of a class that a decorator has wrapped may return another's instance.
        const made = (wrapper.instance as object | undefined)?.constructor.prototype as unknown
        if (made && !this.#byController.has(made)) this.#byController.set(made, found)
      }
    }
    for (const { controllers, providers } of modules.values())
      for (const { metatype } of [...controllers.values(), ...providers.values()])
        if (metatype?.prototype) this.#warnOfStrays(metatype as Type)
  }

  get hasScoped(): boolean {
    const all = [...this.#byController.values()].flatMap((found) => [...found.values()])
    return all.some(({ isScoped }) => isScoped)
  }

  find(controller: Type, callback: object): Handler | undefined {
    return this.#byController.get(controller.prototype)?.get(metadata(MARK, callback))
  }

  /** The handlers that a request may be for, if a wrapper has hidden which one Nest chose. */
  candidates(controller: Type | undefined, method: string): Handler[] {
    const all = this.#of(controller)
    const wanted = method === 'HEAD' ? ['HEAD', 'GET', 'ALL'] : [method, 'ALL']
    const candidates = all.filter(({ verb }) => wanted.includes(verb))
    if (candidates.length > 1)
      this.warn(
        `the ${method} handlers of ${controller?.name} cannot be told apart, because something ` +
          'has wrapped them without their metadata. None is cached, and a write invalidates what ' +
          'any of them names. Have the wrapper copy each of Reflect.getMetadataKeys(handler).',
      )
    return candidates
  }

  #of(controller: Type | undefined): Handler[] {
    return [...new Set(this.#byController.get(controller?.prototype)?.values())]
  }

  #warnOfStrays(type: Type): void {
    const warnOf = (title: string, what: string) =>
      this.warn(
        `@Cached and @Invalidates do nothing on ${title}, which is not ${what}. ` +
          'Inject HerdlessCache, and call getOrSet() or invalidate() there.',
      )
    const routes = this.#of(type)
    if (routes.length === 0 && (metadata(CACHED, type) || metadata(INVALIDATES, type)))
      warnOf(type.name, 'a controller with routes')
    for (const name of (metadata(DECORATED, type.prototype as object) ?? []) as string[]) {
      if (!routes.some((handler) => handler.name === name))
        warnOf(`${type.name}.${String(name)}`, 'a route of a controller')
    }
  }
}

/** A minifier may give a class the name that another had in the last build, but not its version or host. */
function selectorsOf(controller: Type, method: object): string {
  const version = metadata('__version__', method) ?? metadata('__version__', controller)
  const selectors = [version, metadata('host', controller)].flat().filter((one) => one != null)
  return selectors.map((one) => ` ${(one as string | symbol | RegExp).toString()}`).join('')
}

/** What a decorator said of a method. One that overrides it takes nothing from its parent's. */
function decoration(key: string, prototype: object, name: string): unknown {
  if (!Object.hasOwn(prototype, name))
    return decoration(key, Object.getPrototypeOf(prototype) as object, name)
  const byName: unknown = Reflect.getOwnMetadata(key, prototype, name)
  return byName ?? metadata(key, Reflect.get(prototype, name) as object)
}

function declare(
  ruleSet: RuleSet,
  controller: Type,
  name: string,
  title: string,
  base: string,
): Omit<Handler, 'id' | 'name' | 'isScoped'> | undefined {
  const handler = Reflect.get(controller.prototype as object, name) as object
  const verb = RequestMethod[metadata('method', handler) as RequestMethod] as string | undefined
  if (verb === undefined) return undefined
  const methods = verb === 'ALL' ? ALL : [verb]
  const given = ruleOf(controller, name, methods)
  const paths = pathsOf(controller).flatMap((outer) =>
    pathsOf(handler).map((inner) => `/${base}/${outer}/${inner}`.replace(/\/+/g, '/')),
  )
  const params = [...new Set(paths.join(' ').match(/(?<=[:*])\w+|\*(?!\w)/g))]
  const hasWildcard = params.includes('*')
  if (!given) {
    const rule = given === false ? false : undefined
    return { verb, rule, isCached: false, hasWildcard, under: (base) => base }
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
  return { verb, rule, isCached, hasWildcard, under }
}

function ruleOf(controller: Type, name: string, methods: string[]) {
  const ofHandler = (key: string) => decoration(key, controller.prototype as object, name)
  const [outer, own] = [metadata(CACHED, controller), ofHandler(CACHED)]
  const isSafe = isRecord(own) && Boolean(own.safe)
  const reads = isSafe || methods.includes('GET') || methods.includes('QUERY')
  const writes = !isSafe && methods.some(isWrite)
  const lists = [writes ? metadata(INVALIDATES, controller) : [], ofHandler(INVALIDATES)]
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
