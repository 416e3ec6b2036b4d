import type { FastifyInstance } from 'fastify'
import { Mount } from '../../src/mount/mount.js'
import { invalid } from '../../src/options/check.js'
import { attach } from './attach.js'
import type { HttpCacheOptions } from './options.js'
import { paramsOf } from './route.js'
import { drainOnClose } from './shutdown.js'

export async function register(app: FastifyInstance, given: HttpCacheOptions): Promise<void> {
  const { hook = 'preHandler', ...options } = given
  if (hook !== 'preHandler' && hook !== 'onRequest') {
    throw invalid('hook', hook, "Use 'preHandler' or 'onRequest'.")
  }
  const mount = new Mount(options, { emptyParams: true, mountParams: paramsOf(app.prefix) })
  // With logging off, Fastify's no-op logger has no `level`.
  if (app.log.level) mount.engine.reporter.useDefaultLogger(app.log)
  mount.ruleSet.mountPoint.check(app.prefix)
  app.decorate('httpCache', mount.cache)
  if (!given.cache) app.addHook('onClose', () => mount.cache.close())
  drainOnClose(app, mount.engine)

  await attach(app, mount, hook)
}
