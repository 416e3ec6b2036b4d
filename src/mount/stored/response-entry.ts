import type { Entry } from '../../entry/entry.js'
import type { BodyForm } from '../../exchange/exchange.js'
import type { CredentialKinds } from '../../http/credentials.js'
import type { StoredFields } from '../../http/stored-fields.js'

/** A response apart from its body, in the form that it is sent from. */
export interface ResponseMeta {
  readonly kind: 'response'
  /** Tells this response from every other, wherever it was read from. */
  readonly id: string
  /** What it was made for, so that people can recognise it. No look-up uses these. */
  readonly host: string | undefined
  readonly target: string
  /** It belongs to one user. */
  readonly personal: boolean
  readonly status: number
  /** Only if it is not the status's usual one. */
  readonly message: string | undefined
  readonly fields: StoredFields
  readonly form: BodyForm
  readonly etag: string | undefined
  /** The cache made the ETag, so the handler would not know it. */
  readonly madeEtag: boolean
  readonly lastModified: string | undefined
  readonly hasCacheControl: boolean
  /** It is only ever used after the handler has answered 304. */
  readonly askAlways: boolean
  /** The cache may encode it, and so adds `Accept-Encoding` to its `Vary`. */
  readonly encodable: boolean
  /** The `Cache-Status` of caches behind the handler. */
  readonly upstream: string | undefined
  /** The kinds of credentials whose bearers may have it. */
  readonly admits: CredentialKinds
}

/** Stands under the key of an entry that varies, and tells how to find the variants. */
export interface VariantIndexMeta {
  readonly kind: 'directory'
  readonly names: readonly string[]
  /** A digest of each variant, and how long after `bornAt` it expires. */
  readonly variants: readonly (readonly [digest: string, expiresIn: number])[]
}

export type ResponseEntry = Entry<ResponseMeta>
export type VariantIndex = Entry<VariantIndexMeta>

export function isVariantIndex(entry: Entry | undefined): entry is VariantIndex {
  return (entry?.meta as VariantIndexMeta | undefined)?.kind === 'directory'
}

/** What a run gives its waiters. */
export interface FlightResult {
  readonly entry: ResponseEntry
  readonly names: readonly string[]
  readonly variant: string
}
