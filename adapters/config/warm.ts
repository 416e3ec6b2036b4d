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

/** What `herdless warm` asks for. */
export interface WarmConfig {
  /** Where paths lead. */
  base?: string
  urls?: readonly string[]
  /** URLs, or files. */
  sitemaps?: readonly string[]
  concurrency?: number
  timeout?: Duration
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

/** No error shows a value, which may be a credential. */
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
