import { randomBytes } from 'node:crypto'
import { STATUS_CODES } from 'node:http'
import makeEtag from 'etag'
import { makeEntry, type Provenance, type ReadVersion } from '../../entry/entry.js'
import type { TagSet } from '../../entry/invalidation.js'
import type { BodyForm } from '../../exchange/exchange.js'
import type { Validators } from '../../http/conditional.js'
import { isEncodable } from '../../http/encoding.js'
import { combined, type Fields } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { redirectIn } from '../../http/redirect.js'
import { lengthOf, storedFields } from '../../http/stored-fields.js'
import { splitTarget } from '../../http/target.js'
import { exactUrlOf, type RequestContext } from '../request/context.js'
import type { ResponseEntry, ResponseMeta } from '../stored/response-entry.js'
import type { Cacheability } from './cacheability.js'

const ID_PREFIX = randomBytes(9).toString('base64url')
let built = 0

export function validatorsOf(head: Head): Validators {
  return { etag: combined(head.get('etag')), lastModified: combined(head.get('last-modified')) }
}

/** Builds an entry from a cacheable response's head, and later its body. */
export class EntryBuilder {
  /** The body's actual length, or the `Content-Length` that a stream declared. */
  readonly length: number | undefined
  #meta: ResponseMeta
  /** Counted in the entry's size: in V8 a substring keeps the whole URL in memory. */
  readonly #urlLength: number

  constructor(
    ctx: RequestContext,
    head: Head,
    before: Fields,
    form: BodyForm,
    readonly cacheability: Cacheability,
    readonly tagSet: TagSet,
    private readonly now: number,
    whole: Buffer | undefined,
  ) {
    const { rule, headers, exchange, query } = ctx
    this.#urlLength = exchange.originalUrl.length
    const { status, message } = head
    const all = head.fields()
    const fields = storedFields(all, head.names(), before, rule.omitHeaders)
    const length = combined(all['content-length'])
    this.length = whole?.length ?? (length === undefined ? undefined : Number(length))
    const offered = cacheability.storable && rule.encodings.offered.length > 0
    this.#meta = {
      kind: 'response',
      id: ID_PREFIX + ++built,
      host: rule.host ? (headers.host ?? combined(headers[':authority'])) : undefined,
      target: splitTarget(exchange.originalUrl).path + (query && `?${query}`),
      personal: rule.user !== undefined,
      status,
      message: message && message !== STATUS_CODES[status] ? message : undefined,
      fields,
      form,
      etag: combined(all.etag),
      madeEtag: false,
      lastModified: combined(all['last-modified']),
      hasCacheControl: combined(all['cache-control']) !== combined(before['cache-control']),
      encodable: offered && isEncodable(all, this.length),
      askAlways: cacheability.askAlways,
      upstream: combined(all['cache-status']),
      admits: cacheability.admits,
      fills: cacheability.fills,
      owner: ctx.owner,
      ruleTtl: cacheability.ruleTtl,
      initialAge: cacheability.age,
      redirectFrom: redirectIn(status, all) === undefined ? undefined : exactUrlOf(ctx),
    }
  }

  get encodable(): boolean {
    return this.#meta.encodable
  }

  /** Generates an ETag if the handler set none, and returns it only in that case. */
  ensureEtag(body: Buffer): string | undefined {
    if (this.#meta.etag !== undefined || !this.cacheability.storable) return undefined
    const etag = makeEtag(body)
    const { fields } = this.#meta
    const set = [...fields.set, ['ETag', etag] as const]
    this.#meta = { ...this.#meta, etag, madeEtag: true, fields: { ...fields, set } }
    return etag
  }

  finish(body: Buffer, readVersion: ReadVersion, source: Provenance): ResponseEntry {
    this.ensureEtag(body)
    const { cacheability, tagSet, now } = this
    const { upstream, host } = this.#meta
    return makeEntry({
      tags: tagSet.tags,
      names: tagSet.names,
      meta: this.#meta,
      metaLength:
        lengthOf(this.#meta.fields) +
        (upstream?.length ?? 0) +
        (host?.length ?? 0) +
        this.#urlLength,
      body,
      createdAt: now - cacheability.age,
      staleAt: now + cacheability.freshFor,
      softened: false,
      staleWhileRevalidate: cacheability.staleWhileRevalidate,
      staleIfError: cacheability.staleIfError,
      revalidateFor: cacheability.revalidateFor,
      readVersion,
      source,
    })
  }
}
