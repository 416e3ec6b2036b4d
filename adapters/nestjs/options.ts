import type { FactoryProvider, ModuleMetadata } from '@nestjs/common'
import type { CacheOptions } from '../../src/cache-options.js'
import type { Cache } from '../../src/cache.js'
import { invalid, isRecord } from '../../src/options/check.js'
import type { MountOptions } from '../../src/rules/options.js'
import type { NestRequest } from './decorators.js'

/** The defaults for `@Cached`, with either a `cache` or the options to create one from. */
export type HerdlessOptions<Request = NestRequest, Response = unknown> = CacheOptions &
  Omit<MountOptions<Request, Response>, 'safe'>

export interface HerdlessAsyncOptions<Request = NestRequest, Response = unknown> {
  imports?: ModuleMetadata['imports']
  inject?: FactoryProvider['inject']
  useFactory: (
    ...dependencies: never[]
  ) => HerdlessOptions<Request, Response> | Promise<HerdlessOptions<Request, Response>>
}

/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging, @typescript-eslint/no-empty-object-type
   -- A class can be both the type of a constructor's parameter and its injection token. */
export interface HerdlessCache extends Cache {}

/**
 * The module's cache, for injection.
 *
 * @example
 * constructor(private readonly cache: HerdlessCache) {}
 */
export abstract class HerdlessCache {}
/* eslint-enable */

const OF_CACHE: Record<keyof CacheOptions, true> = {
  enabled: true,
  store: true,
  consistency: true,
  version: true,
  maxConcurrentRuns: true,
  values: true,
  observeValues: true,
  replicaLag: true,
  cdn: true,
  breaker: true,
  clock: true,
  name: true,
  logger: true,
  metrics: true,
  tracing: true,
}

/** With a `cache`, all options go to the mount, which refuses those that only a new cache takes. */
export function splitOptions(given: unknown): { cache: CacheOptions; mount: { cache?: Cache } } {
  if (!isRecord(given))
    throw invalid("HerdlessModule's options", given, "Use an object such as { ttl: '1m' }.")
  const isOfCache = ([name]: [string, unknown]) => !given.cache && Object.hasOwn(OF_CACHE, name)
  const options = Object.entries(given)
  return {
    cache: Object.fromEntries(options.filter(isOfCache)),
    mount: Object.fromEntries(options.filter((option) => !isOfCache(option))),
  }
}
