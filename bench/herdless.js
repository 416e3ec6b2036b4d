// The built package. A dependency on `..` would build it again at each install.
export * from '../dist/src/index.js'
export { httpCache as middleware } from '../dist/adapters/express/index.js'
export { httpCache as plugin } from '../dist/adapters/fastify/index.js'
export { redisStore } from '../dist/adapters/redis/index.js'
export { prometheusCollector } from '../dist/adapters/prometheus/index.js'
export { withCache } from '../dist/adapters/node/index.js'
