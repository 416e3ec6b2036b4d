// Everything that a stack's server runs. The differential test also loads this as a minified bundle.
export { default as express } from 'express'
export { createCache } from 'herdless'
export { engineOf } from '../../dist/src/cache.js'
export { expressStack } from './express.js'
export { fastifyStack } from './fastify.js'
