import type { TagSet } from '../../entry/invalidation.js'
import type { Reason } from '../../entry/reasons.js'
import {
  ANY_CREDENTIALS,
  type CredentialKinds,
  credentialsRefusal,
  joinKinds,
  NO_CREDENTIALS,
} from '../../http/credentials.js'
import { parseDirectives } from '../../http/directives.js'
import { combined, type Fields, type FieldValue } from '../../http/fields.js'
import { directivesRefusal, type Freshness, freshnessOf } from '../../http/freshness.js'
import { hasBody } from '../../http/head.js'
import { mayHideNonce, mentionsNonce, noncesIn } from '../../http/nonce.js'
import { pointsBack, redirectIn } from '../../http/redirect.js'
import { changedFields } from '../../http/stored-fields.js'
import { tagsIn } from '../../http/tag-fields.js'
import { NO_NAMES, varyNames } from '../../http/vary.js'
import { hasAudience, isFailure, type Rule } from '../../rules/rule.js'
import { Template } from '../../rules/template.js'
import type { HandlerHead } from '../../wire/header-writes.js'
import { credentialsOf, type RequestContext, templateTags } from '../match/context.js'
import { destinationOf } from '../match/destination.js'
import { outerTags } from '../match/outer-rules.js'
import { joinLifetimes, type Lifetime, lifetimeOf, NO_LIFETIME } from './lifetime.js'
import type { RunInputs } from './run-inputs.js'

// Decides whether a response may reach another caller. A live miss and shadow mode ask the same three
// questions: of the handler's head, of the body, and of the head that the outer layers made of it.

/** How, and for how long, a response may be shared. Durations are in milliseconds. */
export interface Cacheability {
  /** False for a 5xx that is only handed to the waiters. */
  readonly storable: boolean
  readonly age: number
  readonly life: Lifetime
  readonly admits: CredentialKinds
  readonly fills: CredentialKinds
  readonly tags: readonly string[]
  /** More names for the entry, if its URL was rewritten after the cache. */
  readonly aliases: TagSet | undefined
  /** CSP nonces set by earlier middleware. A body that contains one is not stored. */
  readonly nonces: readonly string[]
}

/** A 5xx is kept only if the rule stores it, or if it is the last answer that waiters will get. */
export type ErrorUse = 'never' | 'if-stored' | 'always'

const DEFAULT_STATUSES = [200, 203, 204, 301, 308]

export const isEventStream = (type: FieldValue | undefined) =>
  /^\s*text\/event-stream/i.test(combined(type) ?? '')

export function judgeHead(
  ctx: RequestContext,
  inputs: RunInputs,
  head: HandlerHead,
  errorUse: ErrorUse,
): Cacheability | Reason {
  // The rule's callbacks come next, and their reads must not be taken for a guard's.
  inputs.settleGuards()
  const judged = cacheabilityOf(ctx, head)
  if (typeof judged === 'string') return judged
  const keepsError = errorUse === 'always' || (errorUse === 'if-stored' && judged.storable)
  if (isFailure(ctx.rule, head.status) && !keepsError) return 'status'
  return inputs.refusal() ?? judged
}

/** Judges a whole body. `fields` is the head that the handler gave it. */
export function judgeBody(
  ctx: RequestContext,
  inputs: RunInputs,
  body: Buffer,
  { status, fields }: Pick<HandlerHead, 'status' | 'fields'>,
  nonces: readonly string[],
): Reason | undefined {
  if (body.length > ctx.mount.limits.bodyBytes) return 'too-large'
  const promised = hasBody(status) ? fields['content-length'] : undefined
  if (promised !== undefined && Number(promised) !== body.length) return 'incomplete'
  if (mentionsNonce(body, nonces)) return 'csp-nonce'
  return inputs.bodyRefusal(body, fields['content-encoding'])
}

/** Judges what outer layers have made of a head since it was `opened`. */
export function judgeFinalHead(
  ctx: RequestContext,
  opened: Pick<HandlerHead, 'status' | 'fields'>,
  status: number,
  fields: Fields,
): Reason | undefined {
  const ranged = opened.status === 200 && (status === 206 || status === 416)
  if (status !== opened.status && !ranged) return 'status'
  // The `no-store` of a 416 is the cache's own.
  const barred =
    status === 416
      ? undefined
      : (lateRefusal(ctx, opened.fields['cache-control'], fields['cache-control']) ??
        lateRefusal(ctx, opened.fields['cdn-cache-control'], fields['cdn-cache-control']))
  return barred ?? outerRefusal(ctx.rule, fields, noncesIn(fields))
}

function lateRefusal(
  ctx: RequestContext,
  earlier: FieldValue | undefined,
  now: FieldValue | undefined,
) {
  // A list may have been changed in place.
  if (now === undefined || (now === earlier && typeof now === 'string')) return undefined
  if (now !== earlier && combined(now) === combined(earlier)) return undefined
  return directivesRefusal(parseDirectives(now), ctx.isPersonal)
}

function cacheabilityOf(ctx: RequestContext, head: HandlerHead): Cacheability | Reason {
  const { rule, exchange, mount } = ctx
  const { status, fields } = head
  const destination = destinationOf(ctx)
  if (typeof destination === 'string') return destination
  const own = changedFields(fields, head.baseline)
  const freshness = freshnessOf(own, mount.engine.clock.wall(), ctx.isPersonal)
  // Apollo Server says `public` for any hint that names no scope, so ignore it on GraphQL responses.
  const said = typeof rule.safe === 'object' ? undefined : freshness
  const admits = rule.shared ? ANY_CREDENTIALS : (said?.admits ?? NO_CREDENTIALS)
  const fills = rule.shared ? ANY_CREDENTIALS : (said?.fills ?? NO_CREDENTIALS)
  const nonces = noncesIn(fields)

  const refusal =
    // Check credentials again, because authentication may have run after the cache.
    credentialsRefusal(joinKinds(ctx.credentials, credentialsOf(mount, rule, exchange)), fills) ??
    (exchange.incoming.method === 'HEAD' ? 'head' : undefined) ??
    directivesRefusal(freshness.directives, ctx.isPersonal) ??
    (own['set-cookie'] !== undefined || exchange.hasPendingCookie() ? 'set-cookie' : undefined) ??
    outerRefusal(rule, fields, nonces) ??
    (nonces.length > 0 && noncesIn(own).length > 0 ? 'csp-nonce' : undefined) ??
    (isEventStream(fields['content-type']) ? 'event-stream' : undefined) ??
    (Number(fields['content-length'] ?? 0) > mount.limits.bodyBytes ? 'too-large' : undefined)
  if (refusal === 'no-store' && typeof rule.safe === 'object')
    mount.engine.reporter.warn(rule.safe.noStoreAdvice)
  if (refusal) return refusal

  const storable = isStoredStatus(rule, status, freshness)
  if (
    (!storable && !isFailure(rule, status)) ||
    (status >= 300 && redirectsToItself(ctx, status, own))
  )
    return 'status'
  const final = destination?.ctx
  const validators = status < 300 ? own : {}
  let life = storable ? lifetimeOf(ctx, freshness, validators) : NO_LIFETIME
  if (final && storable) life = joinLifetimes(ctx, life, lifetimeOf(final, freshness, validators))
  if (typeof life === 'string') return life
  const tags = storable ? tagsOf(ctx, final, head) : templateTags(ctx)
  if (typeof tags === 'string') return tags
  const aliases = destination?.aliases
  return { storable, age: freshness.age, life, admits, fills, tags, aliases, nonces }
}

/** Checks for headers that prevent sharing even when earlier middleware set them. */
function outerRefusal(rule: Rule, fields: Fields, nonces: readonly string[]): Reason | undefined {
  if (fields['set-cookie'] !== undefined && !hasAudience(rule)) return 'set-cookie'
  if (fields.vary !== undefined && varyNames(fields.vary).includes('*')) return 'vary-all'
  if (fields.trailer !== undefined) return 'trailers'
  return nonces.length > 0 && mayHideNonce(fields) ? 'csp-nonce' : undefined
}

function isStoredStatus(rule: Rule, status: number, { lifetime }: Freshness): boolean {
  if (rule.statuses) return rule.statuses.includes(status)
  if (DEFAULT_STATUSES.includes(status)) return true
  // These answer one request's range or validators, not the URL.
  if (status < 200 || isFailure(rule, status) || [206, 304, 412, 416].includes(status)) return false
  // With `overrideTtl`, an error page's own `max-age=0` must not earn it the rule's lifetime.
  return rule.overrideTtl ? Boolean(lifetime) : lifetime !== undefined
}

/** The handler expects the next request to differ in a way that the cache cannot see. */
function redirectsToItself({ exchange, headers }: RequestContext, status: number, own: Fields) {
  const location = redirectIn(status, own)
  if (location === undefined) return false
  const { encrypted } = exchange.incoming.socket as { encrypted?: boolean }
  const isHttps = encrypted === true || headers['x-forwarded-proto'] === 'https'
  const host = headers.host ?? combined(headers[':authority'])
  return pointsBack(location, exchange.originalUrl, host, isHttps)
}

/** `final` is set if a rewrite took the request to another rule. */
function tagsOf(
  ctx: RequestContext,
  final: RequestContext | undefined,
  { before, fields }: HandlerHead,
): readonly string[] | Reason {
  const known = templateTags(ctx)
  const outer = outerTags(ctx)
  const earlier = tagsIn(before)
  const listed = tagsIn(fields)
  const given = callbackTags(ctx)
  const ofFinal = final ? callbackTags(final) : NO_NAMES
  // With a tag missing, the entry would outlive an invalidation.
  if (!outer || !given || !ofFinal) return 'callback-error'
  const isKnown = !final && outer.length + earlier.length + listed.length + given.length === 0
  const tags = isKnown
    ? known
    : [
        ...new Set(
          [outer, known, final ? templateTags(final) : [], earlier, listed, given, ofFinal].flat(),
        ),
      ]
  return tags.length > ctx.mount.limits.tags ? 'too-many-tags' : tags
}

function callbackTags({ rule, mount, exchange, templateVars }: RequestContext) {
  let tags: readonly string[] = NO_NAMES
  for (const source of rule.tags) {
    if (source instanceof Template) continue
    const given = mount.tagsFrom(source, exchange, templateVars.params)
    if (!given) return undefined
    tags = tags.concat(given)
  }
  return tags
}
