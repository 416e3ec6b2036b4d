import { validateHeaderName, validateHeaderValue } from 'node:http'
import {
  type Check,
  count,
  fields,
  invalid,
  isRecord,
  listOf,
  text,
} from '../../src/options/check.js'
import { type Duration, positiveDuration } from '../../src/options/duration.js'

/** The settings for `herdless warm`. */
export interface WarmConfig {
  /**
   * The URL that paths are resolved against. No default: it is required if any target is a path.
   */
  base?: string
  /** The URLs or paths to request. Default: none. */
  urls?: readonly string[]
  /** Sitemaps to take URLs from: URLs, or files relative to the config file. Default: none. */
  sitemaps?: readonly string[]
  /** How many requests to run at once, up to 256. Default: 8. */
  concurrency?: number
  /** The time limit for each request. Default: `'30s'`. */
  timeout?: Duration
  /**
   * Headers to send with each request. Default: only `User-Agent: herdless-warm`.
   *
   * Warning: they go to every host in the URL lists and sitemaps, so take care with credentials.
   */
  headers?: Readonly<Record<string, string>>
}

export const isWebUrl = (value: string) => /^https?:\/\//i.test(value) && URL.canParse(value)
export const isTarget = (value: string) => isWebUrl(value) || /^\/(?![/\\])/.test(value)

const base: Check<string> = (value, name) => {
  if (isWebUrl(text(value, name))) return value as string
  throw invalid(name, value, 'Use a URL such as http://localhost:3000.')
}

const target: Check<string> = (value, name) => {
  if (isTarget(text(value, name))) return value as string
  throw invalid(name, value, 'Use a path such as /products, or a whole URL.')
}

/** Validates request headers. The error never includes a value, which may be a credential. */
const headers: Check<Record<string, string>> = (value, name) => {
  if (!isRecord(value)) throw invalid(name, '…', 'Use values by name.')
  for (const [field, given] of Object.entries(value)) {
    try {
      validateHeaderName(field)
      validateHeaderValue(field, text(given, name))
    } catch {
      throw invalid(`${name}['${field}']`, '…', 'Use a header name, and one line of text.')
    }
  }
  return value as Record<string, string>
}

export const checkWarm = fields({
  base,
  urls: listOf(target, '[/products]'),
  sitemaps: listOf(text, '[/sitemap.xml]'),
  concurrency: count,
  timeout: positiveDuration,
  headers,
})
