import type { Reason } from '../../entry/reasons.js'
import type { BodyForm } from '../../exchange/exchange.js'
import {
  ANY_CREDENTIALS,
  type CredentialKinds,
  credentialsRefusal,
  joinKinds,
} from '../../http/credentials.js'
import { combined, type Fields } from '../../http/fields.js'
import { directivesRefusal, type Freshness, freshnessOf } from '../../http/freshness.js'
import { hasBody, type Head } from '../../http/head.js'
import { mayHideNonce, mentionsNonce, noncesIn } from '../../http/nonce.js'
import { changedFields } from '../../http/stored-fields.js'
import { tagsIn } from '../../http/tag-fields.js'
import { varyNames } from '../../http/vary.js'
import { duration } from '../../options/duration.js'
import type { Rule } from '../../rules/rule.js'
import { Template } from '../../rules/template.js'
import { credentialsOf, type RequestContext, templateTags } from '../request/context.js'
import { FAILED } from '../request/mount.js'
import { tagsFrom } from '../request/tags.js'

/** How, and for how long, a response may be shared. Durations are in milliseconds. */
export interface Cacheability {
  /** False for a 5xx that is only handed to the waiters. */
  readonly storable: boolean
  readonly age: number
  /** The remaining freshness, counted from now. */
  readonly freshFor: number
  readonly staleWhileRevalidate: number
  readonly staleIfError: number
  readonly revalidateFor: number
  /** `no-cache`: each use must be revalidated, so waiting requests cannot share the response. */
  readonly askAlways: boolean
  readonly admits: CredentialKinds
  readonly tags: readonly string[]
  /** CSP nonces set by earlier middleware. A body that contains one is not stored. */
  readonly nonces: readonly string[]
}

const DEFAULT_STATUSES = [200, 203, 204, 301, 308]

/** Decides from its head whether a response may reach another caller, and for how long. */
export function checkCacheable(
  ctx: RequestContext,
  status: number,
  fields: Fields,
  before: Fields,
): Cacheability | Reason {
  const { rule, exchange, mount } = ctx
  const own = changedFields(fields, before)
  const freshness = freshnessOf(own, mount.engine.now(), rule.user !== undefined)
  const admits = rule.shared ? ANY_CREDENTIALS : freshness.admits

  const refusal =
    // Check credentials again, because authentication may have run after the cache.
    credentialsRefusal(joinKinds(ctx.credentials, credentialsOf(rule, exchange)), admits) ??
    (exchange.incoming.method === 'HEAD' ? 'head' : undefined) ??
    directivesRefusal(freshness.directives, rule.user !== undefined) ??
    (own['set-cookie'] !== undefined || exchange.hasPendingCookie() ? 'set-cookie' : undefined) ??
    outerRefusal(rule, fields) ??
    (noncesIn(own).length > 0 ? 'csp-nonce' : undefined) ??
    (/^\s*text\/event-stream/i.test(combined(fields['content-type']) ?? '')
      ? 'event-stream'
      : undefined) ??
    (Number(fields['content-length']) > mount.limits.bodyBytes ? 'too-large' : undefined)
  if (refusal) return refusal

  const storable = isStoredStatus(rule, status, freshness)
  if (!storable && status < 500) return 'status'
  const life = storable ? lifeOf(ctx, freshness, status < 300 ? own : {}) : NO_LIFE
  if (typeof life === 'string') return life
  const tags = storable ? tagsOf(ctx, own) : templateTags(ctx)
  if (typeof tags === 'string') return tags
  return { storable, age: freshness.age, ...life, admits, tags, nonces: noncesIn(fields) }
}

/** Returns why a single-chunk body cannot be stored, or undefined if it can. */
export function bodyRefusal(
  ctx: RequestContext,
  head: Head,
  cacheability: Cacheability,
  body: Buffer,
  form: BodyForm,
): Reason | undefined {
  if (body.length > ctx.mount.limits.bodyBytes) return 'too-large'
  const promised = head.get('content-length')
  const checked = promised !== undefined && hasBody(head.status) && form !== 'text'
  if (checked && Number(promised) !== body.length) return 'incomplete'
  return mentionsNonce(body, cacheability.nonces) ? 'csp-nonce' : undefined
}

/** Checks for headers that prevent sharing even when earlier middleware set them. */
export function outerRefusal(rule: Rule, fields: Fields): Reason | undefined {
  if (fields['set-cookie'] !== undefined && !rule.shared && !rule.user) return 'set-cookie'
  if (varyNames(fields.vary).includes('*')) return 'vary-all'
  if (fields.trailer !== undefined) return 'trailers'
  return noncesIn(fields).length > 0 && mayHideNonce(fields) ? 'csp-nonce' : undefined
}

function isStoredStatus(rule: Rule, status: number, { lifetime }: Freshness): boolean {
  if (rule.statuses) return rule.statuses.includes(status)
  // These answer one request's range or validators, not the URL.
  if (status < 200 || [206, 304, 412, 416].includes(status)) return false
  return DEFAULT_STATUSES.includes(status) || (status < 500 && lifetime !== undefined)
}

const NO_LIFE = {
  freshFor: 0,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  revalidateFor: 0,
  askAlways: false,
}

const SHORTEST_KEEP = 60_000
const LONGEST_KEEP = 3_600_000

function lifeOf(ctx: RequestContext, freshness: Freshness, own: Fields): typeof NO_LIFE | Reason {
  const { rule } = ctx
  const full = freshness.lifetime === undefined ? ruleTtl(ctx) : freshness.lifetime - freshness.age
  if (typeof full === 'string') return full
  // Express adds an ETag to everything, so revalidate only if the handler also set a lifetime.
  const { lifetime } = freshness
  const validated = lifetime !== undefined && (own.etag ?? own['last-modified']) !== undefined
  const life = {
    revalidateFor: validated ? Math.min(Math.max(lifetime, SHORTEST_KEEP), LONGEST_KEEP) : 0,
    askAlways: freshness.directives.has('no-cache'),
    freshFor: full > 0 && rule.jitter ? full - Math.floor(Math.random() * rule.jitter(full)) : full,
    staleWhileRevalidate: freshness.staleWhileRevalidate ?? rule.staleWhileRevalidate,
    staleIfError: freshness.staleIfError ?? rule.staleIfError,
  }
  if (full + Math.max(life.staleWhileRevalidate, life.staleIfError) > 0) return life
  if (!life.askAlways) return 'no-lifetime'
  // Require an ETag: `Last-Modified` cannot distinguish two callers' responses.
  return validated && own.etag !== undefined ? { ...life, freshFor: 0 } : 'no-cache'
}

function ruleTtl({ rule: { ttl }, mount, exchange }: RequestContext): number | Reason {
  if (typeof ttl !== 'object') return ttl ?? 'no-lifetime'
  const given = mount.call(ttl, exchange.request, exchange.response)
  if (given === FAILED) return 'callback-error'
  try {
    return given === undefined ? 'no-lifetime' : duration(given, 'its result')
  } catch (error) {
    mount.engine.reporter.callbackFailed(ttl.option, error)
    return 'callback-error'
  }
}

function tagsOf(ctx: RequestContext, own: Fields): string[] | Reason {
  let tags = [...templateTags(ctx), ...tagsIn(own)]
  for (const source of ctx.rule.tags) {
    if (source instanceof Template) continue
    const given = tagsFrom(ctx.mount, source, ctx.exchange)
    // With a tag missing, the entry would outlive an invalidation.
    if (!given) return 'callback-error'
    tags = tags.concat(given)
  }
  const distinct = tags.length > 1 ? [...new Set(tags)] : tags
  return distinct.length > ctx.mount.limits.tags ? 'too-many-tags' : distinct
}
