import type { PartitionDigests } from '../../dependencies/partitions.js'
import type { Entry } from '../../entry/entry.js'
import type { CredentialKinds } from '../../http/credentials.js'
import type { StoredFields } from '../../http/stored-fields.js'
import type { BodyForm, SendFlags } from '../../wire/deliver.js'

/** Everything stored about a response except its body. The field names are stored format. */
export interface ResponseMeta {
  readonly kind: 'response'
  /** A unique id, which is the same in every tier. */
  readonly id: string
  /** `host` and `target` are for display only. Lookups do not use them. */
  readonly host: string | undefined
  readonly target: string
  /** True if the response is cached per user. */
  readonly personal: boolean
  readonly status: number
  /** The status message, if it is not the standard one. */
  readonly message: string | undefined
  readonly fields: StoredFields
  readonly form: BodyForm
  readonly etag: string | undefined
  /** The cache made the ETag, so the handler would not know it. */
  readonly madeEtag: boolean
  readonly lastModified: string | undefined
  readonly hasCacheControl: boolean
  /** `no-cache`: the handler must confirm the response with a 304 before each use. */
  readonly askAlways: boolean
  /** The cache may encode it, and so adds `Accept-Encoding` to its `Vary`. */
  readonly encodable: boolean
  /** The `Cache-Status` of caches behind the handler. */
  readonly upstream: string | undefined
  /** Bit flags for the credentials that a request may carry and still get this response. */
  readonly admits: CredentialKinds

  // An entry that release 0.1.0 stored has none of the fields below.

  /** The kinds of credentials with which a request may renew it. */
  readonly fills?: CredentialKinds
  /** The rule that stored it, as `Owners` names it. */
  readonly owner?: string
  /** The rule's `ttl` at the time, if that is where its lifetime came from. */
  readonly ruleTtl?: number | undefined
  /** The rule's stale windows at the time, if it had any. */
  readonly ruleWindows?: readonly [staleWhileRevalidate: number, staleIfError: number] | undefined
  /** The `Age` that the handler gave it, in milliseconds. */
  readonly initialAge?: number
  /** How the handler handed its response to Node. */
  readonly manner?: SendFlags
  /** Its tags did not fit in its head, so its `no-store` for CDNs is the cache's own. */
  readonly hidesTags?: true | undefined
  /** For a redirect, a digest of the one URL that it may answer. */
  readonly redirectFrom?: string | undefined
  /** The scopes of wrapped functions that a request must have to be given it. */
  readonly scopes?: PartitionDigests | undefined
  /** The request's fields that its run could have been seen to read. */
  readonly watched?: readonly string[] | undefined
  /** For an anonymous caller's entry under `auto`, the route or operation that it belongs to. */
  readonly subject?: string | undefined
  /** For how long after it was made its dependencies hold, if they set a limit. */
  readonly holdsFor?: number | undefined
  /** What splits it besides headers. It is for display only. */
  readonly inputs?: readonly string[] | undefined
  /** What else tells it from the other entries for its URL. It is for display only. */
  readonly asked?: Asked | undefined
  /** The `http.route` that the server's span had on the miss, if tracing was on. */
  readonly serverRoute?: string | undefined
}

/** How the request that made an entry differed from a plain, anonymous one over HTTP. */
export interface Asked {
  readonly shadow?: true | undefined
  readonly https?: true | undefined
  /** What a proxy reported. */
  readonly proto?: string | undefined
  readonly host?: string | undefined
  /** Short digests. */
  readonly user?: string | undefined
  readonly body?: string | undefined
  /** The headers that split the entry. `requestSummary` says which values are digests. */
  readonly variant?: readonly (readonly [name: string, value: string | null])[] | undefined
}

/** Stored under the base key of a response with `Vary`, to locate its variants. */
export interface VariantIndexMeta {
  readonly kind: 'directory'
  readonly owner?: string
  readonly names: readonly string[]
  /** Each variant's digest, and how long after `createdAt` it expires. */
  readonly variants: readonly (readonly [digest: string, expiresIn: number])[]
}

export type ResponseEntry = Entry<ResponseMeta>
export type VariantIndex = Entry<VariantIndexMeta>

export function isVariantIndex(entry: Entry | undefined): entry is VariantIndex {
  return (entry?.meta as VariantIndexMeta | undefined)?.kind === 'directory'
}

/** What a handler run passes to the requests that waited for it. */
export interface FlightResult {
  readonly entry: ResponseEntry
  readonly names: readonly string[]
  readonly variant: string
  readonly stored: boolean
}
