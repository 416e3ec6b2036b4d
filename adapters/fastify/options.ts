import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Cache } from '../../src/cache.js'
import type { MountOptions, RuleOptions } from '../../src/rules/options.js'

export type HttpCacheRule = RuleOptions<FastifyRequest, FastifyReply>

export interface HttpCacheOptions extends MountOptions<FastifyRequest, FastifyReply> {
  /**
   * The last kind of hook that runs before the look-up. With `'onRequest'` a hit skips all later
   * ones, and any authentication in them. Default `'preHandler'`.
   */
  hook?: 'preHandler' | 'onRequest'
}

declare module 'fastify' {
  interface FastifyInstance {
    httpCache: Cache
  }
  interface FastifyContextConfig {
    /** This route's rule, or `false` to keep the cache out. */
    cache?: HttpCacheRule | false
  }
}
