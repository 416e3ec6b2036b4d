import { cacheStatus, type Disposition } from '../../http/cache-status.js'
import { isNotModified, makeNotModified, type Validators } from '../../http/conditional.js'
import { type Coding, type Encoded, encodedEtag } from '../../http/encoding.js'
import { hasBody, type Head, setLength } from '../../http/head.js'
import { requestedRange } from '../../http/range.js'
import { applyFields } from '../../http/stored-fields.js'
import { addVary } from '../../http/vary.js'
import type { Rule } from '../../rules/rule.js'
import type { RequestContext } from '../request/context.js'
import type { BodyForm, ResponseBody } from '../../exchange/exchange.js'
import type { ResponseEntry } from '../stored/response-entry.js'

export const BY_ENCODING = ['Accept-Encoding']

export function secondsOf({ createdAt, staleAt }: ResponseEntry, now: number) {
  return {
    age: Math.max(0, Math.floor((now - createdAt) / 1000)),
    ttl: Math.floor((staleAt - now) / 1000),
  }
}

/** Writes a stored response's head for one request, and says what body goes with it. */
export function writeCachedHeaders(
  ctx: RequestContext,
  head: Head,
  entry: ResponseEntry,
  disposition: Disposition,
  encoded?: Encoded,
): ResponseBody {
  const { meta, body } = entry
  const { age, ttl } = secondsOf(entry, ctx.mount.engine.now())

  head.status = meta.status
  if (meta.message !== undefined) head.message = meta.message
  applyFields(head, meta.fields)
  if (!meta.hasCacheControl && !ctx.hasCacheControl) {
    head.set('Cache-Control', meta.status < 500 ? clientControl(ctx.rule, age) : 'no-cache')
  }
  if (meta.encodable) addVary(head, BY_ENCODING)
  head.set('Age', String(age))
  setStatus(head, meta.upstream, cacheStatus(disposition, ttl))

  if (hasBody(meta.status)) setLength(head, body.length)
  const responseBody = applyConditionalOrRange(ctx, head, meta, body, meta.form) ?? {
    body,
    form: meta.form,
    encoded,
  }
  ctx.telemetry.end(disposition, ctx, entry)
  return responseBody
}

/** Returns the 304 or range to send instead of the full body, if either applies. */
export function applyConditionalOrRange(
  ctx: RequestContext,
  head: Head,
  validators: Validators,
  body: Buffer | undefined,
  form: BodyForm,
): ResponseBody | undefined {
  const { headers, exchange } = ctx
  const held = matchedValidator(ctx, head.status, validators)
  if (held) {
    makeNotModified(head)
    if (held !== 'plain' && validators.etag) head.set('ETag', encodedEtag(validators.etag, held))
    return { body: undefined, form }
  }
  if (headers.range === undefined || !body || exchange.incoming.method !== 'GET') return undefined
  const range = requestedRange(headers, head.status, validators, body.length)
  return range && { body, form, range }
}

/** Returns the encoding of the client's copy if its validators match, or else undefined. */
export function matchedValidator(
  { headers, rule }: RequestContext,
  status: number,
  validators: Validators,
): Coding | 'plain' | undefined {
  if (isNotModified(headers, status, validators)) return 'plain'
  const accept = headers['accept-encoding']
  if (headers['if-none-match'] === undefined || accept === undefined) return undefined
  const coding = rule.encodings.choose(accept)
  const etag = coding && validators.etag && encodedEtag(validators.etag, coding)
  return etag && isNotModified(headers, status, { etag }) ? coding : undefined
}

/** The `Cache-Control` to send when the app set none. */
export function clientControl(rule: Rule, age: number): string {
  // Browsers subtract `Age` from `max-age`, so add it back.
  if (rule.clientTtl > 0) return `private, max-age=${Math.floor(rule.clientTtl / 1000) + age}`
  return rule.user ? 'private, no-cache' : 'no-cache'
}

/** The cache nearest the client comes last (RFC 9211 2). */
export function setStatus(head: Head, upstream: string | undefined, own: string): void {
  head.set('Cache-Status', upstream === undefined ? own : `${upstream}, ${own}`)
}
