import { cacheStatus, type Disposition, inputsParameter } from '../../http/cache-status.js'
import { isNotModified, makeNotModified, type Validators } from '../../http/conditional.js'
import { type Coding, type Encoded, encodedEtag, isEncodable } from '../../http/encoding.js'
import { hasBody, type Head, setLength } from '../../http/head.js'
import { type ByteRange, requestedRange } from '../../http/range.js'
import { applyFields } from '../../http/stored-fields.js'
import { addVary } from '../../http/vary.js'
import { isCredential } from '../../observe/identity.js'
import {
  type BodyForm,
  LENGTH_FIRST,
  NO_LENGTH,
  NON_ASCII,
  PLAIN,
  type ResponseBody,
  type SendFlags,
} from '../../wire/deliver.js'
import type { OuterLayers } from '../../wire/outer-layers.js'
import type { RequestContext } from '../match/context.js'
import type { ResponseEntry, ResponseMeta } from '../stored/response-entry.js'
import { offerToCdn, secondsForEntry, validatorsOf, withholdFromCdn } from './cdn.js'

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
  const sendFlags = sendFlagsFor(ctx, entry)
  const hasLength = hasBody(meta.status) && !(sendFlags & NO_LENGTH)
  if (hasLength && sendFlags & LENGTH_FIRST) setLength(head, body.length)
  applyFields(head, meta.fields)
  if (meta.encodable) addVary(head, BY_ENCODING)
  if (ctx.exchange.routedBy) addVary(head, ctx.exchange.routedBy)
  head.set('Age', String(age))
  setStatus(head, meta.upstream, cacheStatus(disposition, ttl) + inputsParameter(meta.inputs))
  if (hasLength) setLength(head, body.length)

  const validators = validatorsOf(ctx, entry)
  if (validators.etag !== meta.etag) head.set('ETag', validators.etag as string)
  const partial = applyConditionalOrRange(ctx, head, validators, body, meta.form)
  ctx.telemetry.end(disposition, ctx, entry)
  return new StoredBody(ctx, entry, age, sendFlags, partial, encoded)
}

/** A stored body on its way to one client. It is a class for the same reason as `RequestContext`. */
class StoredBody implements ResponseBody {
  readonly body: Buffer | undefined
  readonly form: BodyForm
  readonly range: ByteRange | undefined
  readonly encoded: Encoded | undefined
  readonly below: OuterLayers | undefined
  readonly addDefaults: ResponseBody['addDefaults']

  constructor(
    ctx: RequestContext,
    entry: ResponseEntry,
    age: number,
    readonly sendFlags: SendFlags,
    partial: ResponseBody | undefined,
    encoded: Encoded | undefined,
  ) {
    const { meta, body } = entry
    this.body = partial ? partial.body : body
    this.form = meta.form
    this.range = partial?.range
    this.encoded = partial ? undefined : encoded
    this.below = partial ? partial.below : encoded && layersAbove(ctx)
    if (ctx.rule.cdnTtl > 0) this.addDefaults = addForCdn.bind(undefined, ctx, entry, age)
    else if (!meta.hasCacheControl && !ctx.hasCacheControl)
      this.addDefaults = addMissingDefaults.bind(undefined, ctx, meta, age)
  }
}

function addMissingDefaults(ctx: RequestContext, meta: ResponseMeta, age: number, head: Head) {
  if (head.get('cache-control') === undefined) addClientDefaults(ctx, meta, head, age)
}

function addForCdn(ctx: RequestContext, entry: ResponseEntry, age: number, head: Head) {
  const seconds = secondsForEntry(ctx, entry, ctx.mount.engine.now())
  if (offerToCdn(ctx, head, seconds, validatorsOf(ctx, entry))) return
  addMissingDefaults(ctx, entry.meta, age, head)
  withholdFromCdn(ctx.mount, head)
}

/** The handler's way of sending is repeated only where the plain way could give another result. */
export function sendFlagsFor({ exchange }: RequestContext, { meta }: ResponseEntry): SendFlags {
  const { manner: sendFlags = PLAIN } = meta
  if (sendFlags === PLAIN || sendFlags & NON_ASCII) return sendFlags
  return exchange.hooksChangeBodies || exchange.isBodyWrapped() ? sendFlags : PLAIN
}

/** True if a compressed copy or a range can be sent without any layer getting to change it. */
export function mayReplaceBody({ exchange, mount }: RequestContext): boolean {
  if (exchange.hooksChangeBodies) return false
  return !exchange.isBodyWrapped() || mount.outerLayers.allowSwap(exchange.outgoing)
}

const layersAbove = ({ exchange, mount }: RequestContext) =>
  exchange.isBodyWrapped() ? mount.outerLayers : undefined

/** Returns the 304 or range to send instead of the full body, if either applies. */
export function applyConditionalOrRange(
  ctx: RequestContext,
  head: Head,
  validators: Validators & Pick<ResponseMeta, 'manner'>,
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
  // An outer layer that rewrites bodies would shift the offsets, unless it is used to ranges.
  const isSafe = mayReplaceBody(ctx)
  if (!isSafe && head.get('accept-ranges') !== 'bytes') return undefined
  // Middleware compressed this body as it passed, whereas the handler's ranges are of plain bytes.
  if ((validators.manner ?? PLAIN) & NO_LENGTH && head.get('content-encoding') !== undefined)
    return undefined
  const resumable = plainValidators(ctx, head, validators, body.length)
  const range = requestedRange(headers, head.status, resumable, body.length)
  return range && { body, form, range, below: isSafe ? layersAbove(ctx) : undefined }
}

/**
 * Returns the validators that only the uncompressed body has. A client that resumes with any other
 * may hold compressed bytes, and must get the whole body (RFC 9110 8.8.1).
 */
function plainValidators(ctx: RequestContext, head: Head, validators: Validators, length: number) {
  if (!isEncodable(head.fields(), length)) return validators
  // An outer layer may compress, and leave the ETag as it is, whereas our own copies have a suffix.
  if (ctx.exchange.isBodyWrapped()) return {}
  return ctx.rule.encodings.offered.length > 0 ? { etag: validators.etag } : validators
}

/** Returns the encoding of the client's copy if its validators match, or else undefined. */
export function matchedValidator(
  { headers, rule, method }: RequestContext,
  status: number,
  validators: Validators,
): Coding | 'plain' | undefined {
  // A 304 is no answer to a POST (RFC 9110 13.1.3).
  if (method === 'POST') return undefined
  if (isNotModified(headers, status, validators)) return 'plain'
  const accept = headers['accept-encoding']
  if (headers['if-none-match'] === undefined || accept === undefined) return undefined
  const coding = rule.encodings.choose(accept)
  const etag = coding && validators.etag && encodedEtag(validators.etag, coding)
  return etag && isNotModified(headers, status, { etag }) ? coding : undefined
}

/** The cache nearest the client comes last (RFC 9211 2). */
export function setStatus(head: Head, upstream: string | undefined, own: string): void {
  head.set('Cache-Status', upstream === undefined ? own : `${upstream}, ${own}`)
}

/** Tells browsers how to cache a response that has no `Cache-Control`. `age` is in seconds. */
export function addClientDefaults(
  { rule, headers, isPersonal }: RequestContext,
  { inputs }: ResponseMeta,
  head: Head,
  age: number,
) {
  const isPrivate = isPersonal || inputs !== undefined
  if (head.status >= 500) return head.set('Cache-Control', 'no-cache')
  if (rule.clientTtl === 0)
    return head.set('Cache-Control', isPrivate ? 'private, no-cache' : 'no-cache')
  // Browsers subtract `Age` from `max-age`, so add it back.
  head.set('Cache-Control', `private, max-age=${Math.floor(rule.clientTtl / 1000) + age}`)
  if (!isPrivate && !rule.audience) return
  // Without this, the next person to sign in on that browser would get the last one's copy.
  const sent = Object.keys(headers).filter((name) => isCredential(rule, name))
  addVary(head, [...new Set([...rule.credentials, ...sent])])
}
