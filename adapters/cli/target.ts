import { userInfo } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import type { CacheOptions } from '../../src/cache-options.js'
import { createCache, engineOf } from '../../src/cache.js'
import { memoryOf } from '../../src/store/memory-store.js'
import { type Operations, operationsOn } from '../../src/operations/operations.js'
import { gather, observe } from '../../src/operations/overview.js'
import { isRouter } from '../../src/store/router.js'
import { describe } from '../../src/telemetry/log.js'
import { loadConfig } from '../config/index.js'
import { redis } from '../config/stores.js'
import { type Arguments, type Flag, headersIn, UsageError } from './command.js'
import { warn } from './output.js'
import { remote } from './remote.js'

export const TARGET_FLAGS: Record<string, Flag> = {
  url: {
    value: 'URL',
    help: "An app's dashboard. Default: HERDLESS_URL; the token is HERDLESS_TOKEN",
  },
  header: {
    value: "'NAME: VALUE'",
    short: 'H',
    many: true,
    help: 'With --url: sent too, for a proxy',
  },
  redis: { value: 'URL', help: 'Straight to Redis' },
  namespace: { value: 'NAME', help: 'With --redis. Default: default' },
  'key-prefix': { value: 'TEXT', help: 'With --redis' },
  config: { value: 'FILE', short: 'c', help: 'Straight to the stores in a config file' },
}

const START_MS = 5000
const QUIET = { debug() {}, info() {}, warn() {}, error() {} }

export interface Target extends Operations {
  /** The first error from each store, by tier. Empty when the target is a running app. */
  readonly errors: ReadonlyMap<string, string>
  /** True if no live process answers through the store, and it holds no entry. */
  readonly isUnused: boolean
  /** True if a process that answers through the store purges a CDN of what it hears. */
  readonly hasCdn?: boolean
}

async function optionsFor(args: Arguments): Promise<CacheOptions> {
  const file = args.text('config')
  if (file === undefined) {
    return {
      store: await redis({
        url: args.text('redis'),
        namespace: args.text('namespace'),
        keyPrefix: args.text('key-prefix'),
      }),
    }
  }
  const { store = [], consistency } = (await loadConfig(file)).cache
  const far = [store].flat().filter((one) => isRouter(one) || !memoryOf(one))
  if (far.length === 0)
    throw new UsageError(`${file} has no store but memory, which only the app can see. Use --url.`)
  return { store: far, ...(consistency && { consistency }) }
}

function login(): string | undefined {
  try {
    return `by ${userInfo().username}`
  } catch {
    // A container's user often has no name.
    return undefined
  }
}

/** A mistyped namespace looks just like an empty cache, so every verb says when it meets one. */
async function warnIfUnused(
  operations: Operations,
  args: Arguments,
  { reports, silent, cutOff }: Awaited<ReturnType<typeof gather>>,
): Promise<boolean> {
  if (reports.length + silent > 0 || cutOff) return false
  const { total, gaps } = await operations.page({ limit: 1, scan: 100 })
  const isEmpty = total === 0 && gaps.length === 0
  const place = args.has('redis')
    ? `the namespace '${args.text('namespace') ?? 'default'}'`
    : 'this store'
  warn(
    `no live process uses ${place}${isEmpty ? ', and it holds no entry' : ''}. If one should, check the namespace and the key prefix.`,
  )
  return isEmpty
}

/** Runs `work` on the app or the stores that the flags name. */
export async function withTarget<T>(
  args: Arguments,
  work: (target: Target) => Promise<T>,
  mustBeUp = true,
): Promise<T> {
  const given = ['url', 'redis', 'config'].filter((name) => args.has(name))
  if (given.length > 1) throw new UsageError('Give only one of --url, --redis and --config.')
  if (!args.has('redis') && (args.has('namespace') || args.has('key-prefix')))
    throw new UsageError('--namespace and --key-prefix go with --redis.')
  if (!args.has('redis') && !args.has('config')) {
    const url = args.text('url') ?? process.env.HERDLESS_URL
    if (!url)
      throw new UsageError(
        'Say which cache: --url for a running app, or --redis or --config for its store.',
      )
    if (args.has('show-private'))
      throw new UsageError('With --url the app decides that. Give its admin() showPrivate: true.')
    return work({ ...remote(url, headersIn(args)), errors: new Map(), isUnused: false })
  }

  if (args.has('header')) throw new UsageError('--header goes with --url.')

  const cache = createCache({
    ...(await optionsFor(args)),
    logger: QUIET,
    metrics: false,
    breaker: { timeout: '5s', threshold: 1 },
  })
  const engine = engineOf(cache, 'cache')
  observe(engine)
  const errors = new Map<string, string>()
  cache.on(
    'store.error',
    ({ tier, error }) => errors.has(tier) || errors.set(tier, describe(error)),
  )
  try {
    await engine.peers?.sync()
    await Promise.all(
      engine.entries.tiers.map((tier) => tier.call('get', () => tier.store.get('probe'))),
    )
    for (let left = START_MS; cache.health().status === 'starting' && left > 0; left -= 10)
      await sleep(10)
    const down = cache.health().tiers.find(({ breaker }) => breaker !== 'closed')
    if (down && mustBeUp)
      throw new Error(
        `cannot reach ${down.name} (${errors.get(down.name)}). Check its address and that it is running.`,
      )
    const operations = operationsOn(cache, args.has('show-private'), {
      cause: 'command',
      detail: login(),
    })
    // Without a coordinator, nobody can be asked.
    const answers = !down && engine.peers ? await gather(engine, { path: '' }) : undefined
    const isUnused = answers !== undefined && (await warnIfUnused(operations, args, answers))
    const hasCdn = answers?.reports.some(({ health }) => health.cdn)
    return await work({ ...operations, errors, isUnused, hasCdn })
  } finally {
    await cache.close()
  }
}
