import type { FastifyPluginAsync } from 'fastify'
import plugin from 'fastify-plugin'
import type { HttpCacheOptions } from './options.js'
import { register } from './plugin.js'

export { doNotStore, isRefresh } from '../../src/mount/request-state.js'
export type { HttpCacheOptions, HttpCacheRule } from './options.js'

/**
 * Caches the responses of the routes that are added after it.
 *
 * @example
 * await app.register(httpCache, { ttl: '1m' })
 */
export const httpCache: FastifyPluginAsync<HttpCacheOptions> = plugin(register, {
  name: 'herdless',
  fastify: '5.x',
})

export default httpCache
