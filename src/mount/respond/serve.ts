import type { IncomingMessage } from 'node:http'
import { isOnLambda } from '../../engine/platform.js'
import type { RunLimit } from '../../flight/run-limit.js'
import { canWriteToSocket, sendSerializedHead } from '../../host/head-cache.js'
import { isClosed } from '../../host/node.js'
import { cacheStatus, CLIENT_LEFT, type Disposition, HIT } from '../../http/cache-status.js'
import {
  type Coding,
  type Encoded,
  forbidsTransform,
  MIN_ENCODED_BYTES,
} from '../../http/encoding.js'
import { hasBody, HeadList } from '../../http/head.js'
import { retryAfter } from '../../read-through/admission.js'
import { deliverAtOnce, NON_ASCII, PLAIN } from '../../wire/deliver.js'
import { entranceOf } from '../arrival.js'
import type { RequestContext } from '../match/context.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import { secondsForEntry, validatorsOf } from './cdn.js'
import { matchedValidator, mayReplaceBody, secondsOf, writeCachedHeaders } from './headers.js'

const NO_FIELDS = {}

/** Serves an entry. This is synchronous unless the body has to be compressed first. */
export function serve(
  ctx: RequestContext,
  entry: ResponseEntry,
  disposition: Disposition,
  now = ctx.mount.engine.now(),
): void {
  const { exchange, headers, mount } = ctx
  if (headers.range !== undefined || ctx.method === 'HEAD') return send(ctx, entry, disposition)
  const held = matchedValidator(ctx, entry.meta.status, validatorsOf(ctx, entry))
  const coding = held ? undefined : codingFor(ctx, entry)
  const form =
    coding && mayReplaceBody(ctx) && !mayBeText(exchange.incoming)
      ? mount.encodings.of(entry, coding)
      : undefined
  if (form instanceof Promise)
    void form.then((made) => isGone(ctx) || send(ctx, entry, disposition, made))
  else if (disposition === HIT && exchange.sendsRaw() && canWriteToSocket(exchange.outgoing))
    sendSerialized(ctx, entry, held, form, now)
  else send(ctx, entry, disposition, form)
}

function send(
  ctx: RequestContext,
  entry: ResponseEntry,
  disposition: Disposition,
  encoded?: Encoded,
): void {
  const { exchange, mount } = ctx
  exchange.send(writeCachedHeaders(ctx, exchange.head, entry, disposition, encoded))
  mount.downloads.add(entry, exchange.outgoing)
}

/** Sends a hit, reusing the serialized bytes of an identical earlier hit if there was one. */
function sendSerialized(
  ctx: RequestContext,
  entry: ResponseEntry,
  held: string | undefined,
  form: Encoded | undefined,
  now: number,
): void {
  const { exchange, mount, rule } = ctx
  const { outgoing } = exchange
  const { age, ttl } = secondsOf(entry, now)
  const version: unknown[] = [age, ttl, held, form, rule, ctx.isPersonal]
  if (rule.cdnTtl > 0) version.push(secondsForEntry(ctx, entry, now))
  if (exchange.routedBy) version.unshift(exchange.routedBy)
  const preset = exchange.head.isBlank() ? NO_FIELDS : exchange.head.fields()
  mount.headCache.turnTo(now)
  const serializedHead = mount.headCache.find(entry, version, outgoing, preset)
  if (serializedHead) {
    exchange.tookOver()
    sendSerializedHead(serializedHead, outgoing)
    mount.downloads.add(entry, outgoing)
    return ctx.telemetry.end(HIT, ctx, entry)
  }
  // Node's record of such a head does not show which bytes went out.
  if ((entry.meta.manner ?? PLAIN) & NON_ASCII) return send(ctx, entry, HIT, form)
  // Removing a header from the response itself also keeps Node from adding it, as with `Date`.
  if (preset !== NO_FIELDS || entry.meta.fields.removed.length > 0) send(ctx, entry, HIT, form)
  else {
    const head = new HeadList()
    // Telemetry reads the status from the response.
    outgoing.statusCode = held ? 304 : entry.meta.status
    const responseBody = writeCachedHeaders(ctx, head, entry, HIT, form)
    exchange.tookOver()
    deliverAtOnce(head, responseBody, outgoing)
    mount.downloads.add(entry, outgoing)
  }
  const body = held || !hasBody(entry.meta.status) ? undefined : (form ?? entry).body
  mount.headCache.learn(entry, version, outgoing, preset, body)
}

/** The client left, or something else, such as a timeout, has answered it. */
export function isGone(ctx: RequestContext): boolean {
  const { outgoing } = ctx.exchange
  const gone = isClosed(outgoing) || outgoing.headersSent
  if (gone) ctx.telemetry.end(CLIENT_LEFT, ctx)
  return gone
}

/**
 * True if an adapter made the request, and may hand its response on as text. serverless-http does so
 * with Fastify's `inject`, and differs from a test's `inject` only in always giving a length.
 */
function mayBeText(incoming: IncomingMessage): boolean {
  if (entranceOf(incoming)) return false
  return incoming.headers['content-length'] !== undefined || isOnLambda()
}

/** The coding that this request would get the entry in. */
function codingFor(
  { rule, headers, exchange }: RequestContext,
  { meta, body }: ResponseEntry,
): Coding | undefined {
  const accept = headers['accept-encoding']
  if (accept === undefined || !meta.encodable || body.length < MIN_ENCODED_BYTES) return undefined
  const coding = rule.encodings.choose(accept)
  if (!coding || forbidsTransform(headers['cache-control'])) return undefined
  return forbidsTransform(exchange.head.get('cache-control')) ? undefined : coding
}

function refuse(ctx: RequestContext, status: number, reason: 'only-if-cached' | 'too-many-runs') {
  const { exchange, telemetry } = ctx
  exchange.head.status = status
  const disposition = { result: 'bypass', reason } as const
  exchange.head.set('Cache-Status', cacheStatus(disposition))
  telemetry.end(disposition, ctx)
  exchange.send({ body: Buffer.alloc(0), form: 'text' })
}

/** Answers `only-if-cached` when nothing usable is stored (RFC 9111 5.2.1.7). */
export function refuseUncached(ctx: RequestContext): void {
  refuse(ctx, 504, 'only-if-cached')
}

/** Answers a request whose run got no slot, and which has no stale copy. */
export function refuseUnderLoad(ctx: RequestContext, limit: RunLimit): void {
  const { head, outgoing } = ctx.exchange
  // A timeout in an earlier layer may have answered while the request was in the queue.
  if (outgoing.headersSent) return
  head.set('Retry-After', String(retryAfter(limit)))
  head.set('Cache-Control', 'no-store')
  refuse(ctx, 503, 'too-many-runs')
}
