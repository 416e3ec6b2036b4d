import { type DynamicModule, Inject, Module, type NestModule } from '@nestjs/common'
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core'
import { type Cache, createCache, engineOf, isCache } from '../../src/cache.js'
import { Mount } from '../../src/mount/mount.js'
import { invalid } from '../../src/options/check.js'
import type { NestRequest } from './decorators.js'
import { Handlers } from './handlers.js'
import { CacheInterceptor } from './interceptor.js'
import {
  type HerdlessAsyncOptions,
  HerdlessCache,
  type HerdlessOptions,
  splitOptions,
} from './options.js'
import { onExpress, onFastify } from './platforms.js'
import { Drain, setDistance } from './shutdown.js'

const OPTIONS = Symbol('herdless.options')
const CACHE = Symbol('herdless.cache')

function cacheFrom(options: unknown): Cache {
  const { cache, mount } = splitOptions(options)
  return mount.cache ?? createCache(cache)
}

/** Joins the cache to the app. It is a module of its own, so that users see none of its parts. */
class Connector implements NestModule {
  readonly #interceptor = new CacheInterceptor()
  #isRouting = false

  constructor(
    private readonly options: unknown,
    private readonly cache: Cache,
    /** The same, unless a test has put another cache or a mock in its place. */
    private readonly injected: unknown,
    private readonly config: ApplicationConfig,
    private readonly host: HttpAdapterHost,
    private readonly modules: ModulesContainer,
  ) {
    // Nest adds the app's own global interceptors later, so this one comes first.
    config.addGlobalInterceptor(this.#interceptor)
    // It learns first that Nest has added its routes, and closes the cache after the app's hooks.
    setDistance(modules, Connector, Infinity)
  }

  get #cacheInUse(): Cache {
    return isCache(this.injected) ? this.injected : this.cache
  }

  /** Nest calls this just before it adds its routes, which is when Fastify needs the hooks. */
  async configure(): Promise<void> {
    const { httpAdapter } = this.host
    const isFastify = httpAdapter.getType() === 'fastify'
    const options = { ...splitOptions(this.options).mount, cache: this.#cacheInUse }
    const mount = new Mount(options, { emptyParams: isFastify, mountParams: [] })
    const { ruleSet } = mount
    const warn = (message: string) => mount.engine.reporter.warn(message)
    const handlers = new Handlers(this.modules, this.config.getGlobalPrefix(), ruleSet, warn)
    const setting = {
      hasScoped: mount.isEnabled && handlers.hasScoped,
      isRouting: () => this.#isRouting,
      versioning: this.config.getVersioning(),
    }
    const enter = await (isFastify ? onFastify : onExpress)(
      mount,
      httpAdapter.getInstance(),
      setting,
    )
    this.#interceptor.wiring = { enter, handlers, ruleSet }
    this.#isRouting = true
  }

  onModuleInit(): void {
    this.#isRouting = false
    // An app with no HTTP server is never configured, but its values are reloaded all the same.
    if (!isCache(this.#cacheInUse)) return
    const engine = engineOf(this.#cacheInUse, 'cache')
    for (const module of this.modules.values())
      if (module.metatype === Drain) (module.instance as unknown as Drain).engine = engine
  }

  async onApplicationShutdown(): Promise<void> {
    if (!splitOptions(this.options).mount.cache) await this.cache.close()
  }
}

// Decorators are applied by hand, so that the package needs no compiler flags for them.
Module({})(Connector)
for (const [at, token] of [
  OPTIONS,
  CACHE,
  HerdlessCache,
  ApplicationConfig,
  HttpAdapterHost,
  ModulesContainer,
].entries())
  Inject(token)(Connector, undefined, at)

/** Import it once, in the root module. It makes `@Cached`, `@Invalidates` and `HerdlessCache` work. */
export class HerdlessModule {
  static forRoot<Request = NestRequest, Response = unknown>(
    options: HerdlessOptions<Request, Response> = {},
  ): DynamicModule {
    return HerdlessModule.forRootAsync({ useFactory: () => options })
  }

  static forRootAsync<Request = NestRequest, Response = unknown>({
    imports = [],
    inject = [],
    useFactory,
  }: HerdlessAsyncOptions<Request, Response>): DynamicModule {
    if (typeof useFactory !== 'function')
      throw invalid('useFactory', useFactory, "Use a function such as () => ({ ttl: '1m' }).")
    return {
      module: HerdlessModule,
      global: true,
      imports: [...imports, Connector, Drain],
      providers: [
        { provide: OPTIONS, useFactory, inject },
        { provide: CACHE, useFactory: cacheFrom, inject: [OPTIONS] },
        { provide: HerdlessCache, useFactory: (cache: Cache) => cache, inject: [CACHE] },
      ],
      exports: [OPTIONS, CACHE, HerdlessCache],
    }
  }
}

Module({})(HerdlessModule)
