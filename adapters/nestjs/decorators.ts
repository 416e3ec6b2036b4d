import type { IncomingHttpHeaders } from 'node:http'
import type { RuleOptions, TagFunction } from '../../src/rules/options.js'

/** What the requests of Express and Fastify share. Annotate a callback's parameter to get more. */
export interface NestRequest {
  readonly method: string
  readonly url: string
  readonly headers: IncomingHttpHeaders
  readonly params: Readonly<Record<string, string | undefined>>
  readonly query: Readonly<Record<string, unknown>>
  readonly body?: unknown
  /** What a guard has set. */
  readonly user?: { readonly id?: string | number; readonly [field: string]: unknown }
}

export const CACHED = 'herdless:cached'
export const INVALIDATES = 'herdless:invalidates'
/** On a prototype, the names of the methods that have either decorator. */
export const DECORATED = 'herdless:decorated'

/**
 * Caches the responses of a handler, or of a controller's GET handlers. The look-up runs after the
 * guards. A handler's fields replace its controller's, and `false` turns caching off.
 *
 * @example
 * `@Cached({ ttl: '5m', tags: ['product:{id}'] })`
 */
export function Cached<Request = NestRequest, Response = unknown>(
  rule: RuleOptions<Request, Response> | false = {},
): MethodDecorator & ClassDecorator {
  return marking(CACHED, () => rule)
}

/**
 * Invalidates tags when a handler, or any of a controller's, has answered a write.
 *
 * @example
 * `@Invalidates('products', 'product:{id}')`
 */
export function Invalidates<Request = NestRequest, Response = unknown>(
  ...tags: (string | TagFunction<Request, Response>)[]
): MethodDecorator & ClassDecorator {
  return marking(INVALIDATES, (earlier = []) => [...(earlier as unknown[]), ...tags])
}

/**
 * Another decorator may replace a method by a wrapper and drop its metadata, so a method's value is
 * kept under its name too.
 */
function marking(key: string, update: (earlier: unknown) => unknown) {
  return (target: object, name?: string | symbol, descriptor?: PropertyDescriptor) => {
    const holder = (descriptor?.value ?? target) as object
    const byName: unknown = name && Reflect.getOwnMetadata(key, target, name)
    const value = update(byName ?? Reflect.getMetadata(key, holder))
    Reflect.defineMetadata(key, value, holder)
    if (name === undefined) return
    Reflect.defineMetadata(key, value, target, name)
    const names = (Reflect.getMetadata(DECORATED, target) ?? []) as unknown[]
    Reflect.defineMetadata(DECORATED, [...new Set([...names, name])], target)
  }
}
