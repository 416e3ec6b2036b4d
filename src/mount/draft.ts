import { STATUS_CODES } from 'node:http'
import makeEtag from 'etag'
import type { Source, Stamp } from '../engine/entry.js'
import type { Subject } from '../engine/invalidation.js'
import type { Validators } from '../http/conditional.js'
import { combined, type Fields } from '../http/fields.js'
import type { Head } from '../http/head.js'
import { storedFields } from '../http/stored-fields.js'
import type { BodyForm } from './exchange.js'
import type { ResponseEntry, ResponseMeta } from './stored.js'
import type { Terms } from './verdict.js'

export function validatorsOf(head: Head): Validators {
  return { etag: combined(head.get('etag')), lastModified: combined(head.get('last-modified')) }
}

/** A shareable response whose head is known, and whose body may be still to come. */
export class Draft {
  /** What the body's length must turn out to be, if the handler said. */
  readonly length: number | undefined
  #meta: ResponseMeta

  constructor(
    head: Head,
    before: Fields,
    form: BodyForm,
    readonly terms: Terms,
    readonly subject: Subject,
    private readonly now: number,
  ) {
    const { status, message } = head
    const fields = storedFields(head, before)
    const { etag, lastModified } = validatorsOf(head)
    const length = combined(head.get('content-length'))
    this.length = length === undefined ? undefined : Number(length)
    this.#meta = {
      kind: 'response',
      status,
      message: message && message !== STATUS_CODES[status] ? message : undefined,
      fields,
      form,
      etag,
      madeEtag: false,
      lastModified,
      hasCacheControl: [...fields.set, ...fields.appended].some(([name]) =>
        /^cache-control$/i.test(name),
      ),
      upstream: combined(head.get('cache-status')),
      admits: terms.admits,
    }
  }

  /** Gives the ETag if it had to make one. */
  ensureEtag(body: Buffer): string | undefined {
    if (this.#meta.etag !== undefined || !this.terms.storable) return undefined
    const etag = makeEtag(body)
    const { fields } = this.#meta
    const set = [...fields.set, ['ETag', etag] as const]
    this.#meta = { ...this.#meta, etag, madeEtag: true, fields: { ...fields, set } }
    return etag
  }

  finish(body: Buffer, stamp: Stamp, source: Source): ResponseEntry {
    this.ensureEtag(body)
    const { terms, subject, now } = this
    return {
      tags: subject.tags,
      names: subject.names,
      meta: this.#meta,
      body,
      bornAt: now - terms.age,
      staleAt: now + terms.freshFor,
      softened: false,
      staleWhileRevalidate: terms.staleWhileRevalidate,
      staleIfError: terms.staleIfError,
      stamp,
      source,
      checkedTo: stamp.position,
    }
  }
}
