import { isByOperator } from '../entry/invalidation.js'
import type { CacheEvent, EventType, MismatchKind } from './events.js'

/** A pino-style logger: fields first, then the message. */
export interface Logger {
  debug(fields: object, message: string): void
  info(fields: object, message: string): void
  warn(fields: object, message: string): void
  error(fields: object, message: string): void
  /** Optional. If present, the cache does not build log lines for disabled levels. */
  isLevelEnabled?(level: string): boolean
}

/** The log level of each event. Events that exist only for metrics are not logged. */
export const LEVELS: Record<EventType, 'debug' | 'info' | 'warn' | 'error' | undefined> = {
  'cache.hit': 'debug',
  'cache.stale': 'debug',
  'cache.miss': 'debug',
  'cache.collapsed': 'debug',
  'cache.bypass': 'debug',
  'cache.run': undefined,
  'cache.wait': undefined,
  'cache.timeout': 'warn',
  'cache.refresh': 'debug',
  'cache.set': 'debug',
  'cache.delete': 'debug',
  'cache.evict': 'debug',
  'cache.invalidate': 'debug',
  'cache.purge': 'debug',
  'cache.shadow': 'debug',
  'cache.check': undefined,
  'cache.mismatch': 'debug',
  'store.call': undefined,
  'store.error': 'warn',
  'callback.error': 'error',
  'config.warning': 'warn',
  'breaker.open': 'warn',
  'breaker.close': 'info',
  'invalidation.lost': 'error',
}

export function isDebugOn(logger: Logger): boolean {
  try {
    return logger.isLevelEnabled?.('debug') !== false
  } catch {
    return true
  }
}

function levelOf(event: CacheEvent) {
  if (event.type === 'cache.refresh' && !event.succeeded) return 'warn'
  if (event.type === 'cache.mismatch' && event.first) return 'warn'
  if (event.type === 'cache.invalidate' && isByOperator(event.cause)) return 'info'
  return LEVELS[event.type]
}

const MEANINGS: Record<MismatchKind, string> = {
  caller: 'it differs by caller, so one caller would get the answer of another',
  stale: 'its data changed and nothing invalidated it',
  unstable: 'it differs on every run',
}

export function log(logger: Logger, event: CacheEvent): void {
  const level = levelOf(event)
  if (!level || logger.isLevelEnabled?.(level) === false) return
  const fields: Record<string, unknown> = { event: event.type }
  for (const [name, value] of Object.entries(event)) {
    if (name === 'type' || name === 'at' || value === undefined) continue
    // By default, pino serializes an error only under the name `err`.
    fields[name === 'error' ? 'err' : name] = value
  }
  logger[level](fields, `herdless: ${messageOf(event)}`)
}

export function messageOf(event: CacheEvent): string {
  switch (event.type) {
    case 'cache.timeout':
      return 'a handler passed its handlerTimeout'
    case 'cache.refresh':
      return `a refresh ${event.succeeded ? 'succeeded' : 'failed'}`
    case 'cache.mismatch':
      return (
        `the cached answer for ${event.route ?? 'a request'} is not the real one, in ` +
        `${event.differences.join(', ')}: ${event.certain ? '' : 'probably '}${MEANINGS[event.kind]}`
      )
    case 'store.error':
      return `${event.operation} on the ${event.tier} store failed: ${describe(event.error)}`
    case 'callback.error':
      return `${event.callback} failed: ${describe(event.error)}`
    case 'config.warning':
      return event.message
    case 'breaker.open':
      return `the ${event.tier} store is down (${describe(event.error)}); requests are served without it`
    case 'breaker.close':
      return `the ${event.tier} store is back`
    case 'invalidation.lost':
      return `closed with invalidations that ${event.tier === 'cdn' ? 'the CDN' : 'other processes'} will never hear of`
    default:
      return event.type
  }
}

export function describe(error: unknown): string {
  if (error instanceof Error) return error.message.replace(/^herdless: /, '')
  return typeof error === 'string' ? error : `it threw a value of type ${typeof error}`
}
