import type { IncomingHttpHeaders } from 'node:http'
import { SetMetadata } from '@nestjs/common'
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
  return SetMetadata(CACHED, rule)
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
  return (target: object, _?: string | symbol, descriptor?: PropertyDescriptor) => {
    const holder = (descriptor?.value ?? target) as object
    const earlier = (Reflect.getMetadata(INVALIDATES, holder) ?? []) as unknown[]
    Reflect.defineMetadata(INVALIDATES, [...earlier, ...tags], holder)
  }
}
