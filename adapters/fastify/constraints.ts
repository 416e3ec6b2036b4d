import type { FastifyInstance } from 'fastify'
import type { Mount } from '../../src/mount/mount.js'
import { RoutingHeaders } from '../../src/observe/routing.js'
import { constraintNames } from './gaps.js'
import { rootOf, strategiesOf } from './internals.js'

/**
 * Learns which headers Fastify's router reads. They count for every route of the app, because a
 * route with no constraint is also chosen by them: it answers only if no other one matches.
 */
export function watchConstraints(app: FastifyInstance, mount: Mount): RoutingHeaders {
  const routing = new RoutingHeaders((message) => mount.engine.reporter.warn(message))
  if (!mount.isEnabled) return routing
  const followed = new Set<string>()
  const follow = (strategy: { name: string }) => {
    followed.add(strategy.name)
    routing.follow(strategy, 'deriveConstraint', `the constraint strategy ${strategy.name}`)
  }
  strategiesOf(app).forEach(follow)
  const root = rootOf(app)
  const add = root.addConstraintStrategy.bind(root)
  root.addConstraintStrategy = (strategy) => {
    add(strategy)
    follow(strategy)
  }

  // Fastify's own two strategies count as present only once a route uses them.
  const usedEarlier = constraintNames(app)
  const builtIn = ['version', 'host'].filter(
    (name) => usedEarlier.has(name) || !app.hasConstraintStrategy(name),
  )
  const used = new Set<string>()
  app.addHook('onRoute', ({ constraints = {} }) => {
    for (const name of Object.keys(constraints)) used.add(name)
  })
  app.addHook('onReady', (done) => {
    if (app.hasConstraintStrategy('version')) used.add('version')
    for (const name of [...used, ...constraintNames(app)]) {
      if (followed.has(name)) continue
      if (!builtIn.includes(name))
        routing.addUnknown(
          `the constraint strategy ${name} was added before the cache, which cannot see what it reads`,
          "Add it after the cache, or in Fastify's routerOptions.constraints.",
        )
      else if (name === 'version') routing.add('Accept-Version')
    }
    done()
  })
  return routing
}
