import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Cache } from '../../src/cache.js'
import type { MountOptions, RuleOptions } from '../../src/rules/options.js'

/** The caching rule for one route, as given in `routes` or in the route's `config.cache`. */
export type HttpCacheRule = RuleOptions<FastifyRequest, FastifyReply>

export interface HttpCacheOptions extends MountOptions<FastifyRequest, FastifyReply> {
  /**
   * The last hook stage that runs before the cache lookup. Default `'preHandler'`.
   *
   * Warning: with `'onRequest'`, a hit skips the later request hooks, including any authentication
   * in `preValidation` or `preHandler`.
   */
  hook?: 'preHandler' | 'onRequest'
}

declare module 'fastify' {
  interface FastifyInstance {
    /** The cache passed to the plugin, or the one it created. */
    httpCache: Cache
  }
  interface FastifyContextConfig {
    /**
     * This route's caching rule, or `false` to turn caching off for it. Default: the matching rule
     * in the plugin's `routes`, or else the plugin's options.
     */
    cache?: HttpCacheRule | false
  }
}
