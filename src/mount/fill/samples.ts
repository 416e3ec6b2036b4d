import { type Cached, checkerOf, type Requester } from '../../checking/checker.js'
import type { Subject } from '../../checking/mismatches.js'
import { ranAt, type Sample } from '../../checking/sample.js'
import { digest } from '../../entry/digest.js'
import { decodeBody } from '../../http/decoding.js'
import { combined } from '../../http/fields.js'
import { isInfrastructure } from '../../http/infrastructure-headers.js'
import type { StoredFields } from '../../http/stored-fields.js'
import { personOf } from '../../observe/caller.js'
import type { RequestContext } from '../match/context.js'
import { strippedUrl } from '../match/dropped-query.js'
import type { ResponseEntry } from '../stored/response-entry.js'

// The cache writes or edits these itself, or they follow from the body or from the time of the run.
const UNCOMPARED = /^(?:etag|vary|date|expires|cache-tag|surrogate-key|content-encoding)$/
const FOR_CDNS = /cache-control$|^surrogate-control$/

const OF_CLIENT = /^(?:authorization|cookie|x-api-key|user-agent|x-forwarded-for)$|-ip$/
const MAX_DECODED_BYTES = 2 ** 20

/** Digests of all that could make one caller's answer differ from another's. They are never stored. */
export function requesterOf(ctx: RequestContext): Requester {
  const { headers, rule, exchange } = ctx
  const short = (parts: unknown) => digest(JSON.stringify(parts)).slice(0, 16)
  const user = short(personOf(rule, exchange.request, headers))
  if (ctx.isPersonal && rule.user) return { caller: user, user }
  const counts = (name: string) => OF_CLIENT.test(name) || !isInfrastructure(name)
  const lines = Object.keys(headers)
    .filter(counts)
    .sort()
    .map((name) => [name, headers[name]])
  const place = [exchange.incoming.socket?.remoteAddress, strippedUrl(ctx) && ctx.url]
  return { caller: short([user, lines, place]), user }
}

function decoded(body: Buffer, headers: ReadonlyMap<string, string>): unknown {
  const bytes = decodeBody(body, headers.get('content-encoding'), 8 * MAX_DECODED_BYTES) ?? body
  if (bytes.length > MAX_DECODED_BYTES || !/^\s*[[{]/.test(bytes.toString('latin1', 0, 16)))
    return bytes
  try {
    return JSON.parse(bytes.toString())
  } catch {
    return bytes
  }
}

export function sampleOf(
  status: number,
  { set, appended, removed }: StoredFields,
  body: Buffer,
  ran: Sample['ran'],
): Sample {
  const all = new Map(removed.map((name) => [name, '']))
  for (const [name, value] of [...set, ...appended])
    all.set(name.toLowerCase(), combined(value) ?? '')
  const headers = new Map([...all].filter(([name]) => !UNCOMPARED.test(name)))
  return { status, headers, body, ran, decode: () => decoded(body, all) }
}

export function cachedResponse(
  { mount }: RequestContext,
  key: string,
  entry: ResponseEntry,
): Cached {
  const { meta, body, createdAt, source } = entry
  const ran = ranAt(mount.engine.clock, createdAt + (meta.initialAge ?? 0), source.costMs)
  const sample = sampleOf(meta.status, meta.fields, body, ran)
  return {
    key,
    id: meta.id,
    entry,
    sample: meta.hidesTags ? { ...sample, ignored: FOR_CDNS } : sample,
  }
}

/** What a check of this request is counted and reported under. */
export function subjectOf(
  { telemetry, path }: RequestContext,
  mode: Subject['mode'],
  entry: ResponseEntry | undefined,
): Subject {
  const route = telemetry.route(entry)
  return { route, mode, example: path, hasCallers: true, span: telemetry.span?.ref }
}

/** Tells the checks whom an entry was made for, if its rule has any. */
export function noteMaker(ctx: RequestContext, key: string, entry: ResponseEntry): void {
  if (ctx.rule.mode === 'live' && ctx.rule.verify === 0) return
  checkerOf(ctx.mount.engine).stored(cachedResponse(ctx, key, entry), requesterOf(ctx))
}
