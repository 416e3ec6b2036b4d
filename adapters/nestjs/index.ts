export { doNotStore, isRefresh } from '../../src/mount/request-state.js'
export { Cached, Invalidates, type NestRequest } from './decorators.js'
export { HerdlessModule } from './module.js'
export { HerdlessCache, type HerdlessAsyncOptions, type HerdlessOptions } from './options.js'
