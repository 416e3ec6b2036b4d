import { randomBytes } from 'node:crypto'
import { STATUS_CODES } from 'node:http'
import { bounded, type Bounds, boundsOf } from '../../dependencies/bounds.js'
import { digest } from '../../entry/digest.js'
import { expiryOf, makeEntry, type Times } from '../../entry/entry.js'
import { joinTagSets, namesIn, type TagSet, tagSetOf } from '../../entry/invalidation.js'
import type { Reason } from '../../entry/reasons.js'
import { isSqlTag } from '../../entry/sql-tags.js'
import { isEncodable } from '../../http/encoding.js'
import { etagOf } from '../../http/etag.js'
import { combined, type Fields } from '../../http/fields.js'
import { type Head, HeadList } from '../../http/head.js'
import { mentionsNonce, noncesIn } from '../../http/nonce.js'
import { isPublic, makePrivate } from '../../http/privacy.js'
import { redirectIn } from '../../http/redirect.js'
import { applyFields, lengthOf, storedFields } from '../../http/stored-fields.js'
import { exposeTags, keepFromCdn, stripTags, tagsIn } from '../../http/tag-fields.js'
import { splitTarget } from '../../http/target.js'
import { addVary, joinNames, varyNames } from '../../http/vary.js'
import { CREDENTIALS, isInput } from '../../observe/inputs.js'
import { readsFields } from '../../rules/rule.js'
import {
  type BodyForm,
  LENGTH_FIRST,
  NO_LENGTH,
  NON_ASCII,
  PLAIN,
  type SendFlags,
} from '../../wire/deliver.js'
import { exactUrlOf, type RequestContext } from '../match/context.js'
import { keyed, type Keyed, offerToCdn, secondsForCdn, withholdFromCdn } from '../respond/cdn.js'
import { addClientDefaults, BY_ENCODING } from '../respond/headers.js'
import type { ResponseEntry, ResponseMeta } from '../stored/response-entry.js'
import { sharingTag } from '../stored/sharing.js'
import { compareWithCandidate } from './comparison.js'
import { type Cacheability, judgeBody, judgeFinalHead } from './judge.js'
import { requestSummary } from './request-summary.js'
import type { ResponseCommit } from './response-commit.js'
import type { RunInputs } from './run-inputs.js'

const ID_PREFIX = randomBytes(9).toString('base64url')
const WIDE = /[\x80-\xff]/
let built = 0

/** What is known about a shareable response when its head is opened. */
export interface Shareable {
  readonly cacheability: Cacheability
  /** The headers that are not the handler's. */
  readonly baseline: Fields
  /** Undefined for a stream. The entry keeps this very buffer. */
  readonly body: Buffer | undefined
  readonly form: BodyForm
  readonly sendFlags: SendFlags
  /** The stored entry that the handler confirmed with a 304. */
  readonly renewed: ResponseEntry | undefined
}

type Draft = { -readonly [Name in keyof ResponseMeta]: ResponseMeta[Name] }

/** A shareable response on its way to the client. Methods that return a reason refuse it. */
export class PendingEntry {
  readonly meta: Draft
  readonly cacheability: Cacheability
  readonly isRenewal: boolean
  /** What the client's conditions are compared with. */
  readonly validators: Keyed
  /** Undefined while a stream is being recorded. */
  body: Buffer | undefined
  isSealed = false
  /** The head as it leaves the cache. Its status changes if the client gets a 304 or a range. */
  readonly opened: { status: number; readonly fields: Fields }
  readonly #ctx: RequestContext
  readonly #now: number
  /** Its run may give more tags after its head has left. */
  readonly #isStream: boolean
  /** The tags that its keys for a CDN were made from. */
  readonly #keyedTags: readonly string[] | undefined
  #tagSet: TagSet
  #vary: readonly string[]
  #nonces: readonly string[]
  #setsCookie = false

  /** Adds the cache's headers to `head`, apart from those that go on last. */
  constructor(
    private readonly commit: ResponseCommit,
    private readonly inputs: RunInputs,
    head: Head,
    { cacheability, baseline, body, form, sendFlags, renewed }: Shareable,
  ) {
    const ctx = (this.#ctx = commit.ctx)
    const { rule, headers, exchange, query } = ctx
    const { status, message } = head
    this.cacheability = cacheability
    this.isRenewal = renewed !== undefined
    this.body = body
    this.#isStream = !body
    this.#now = ctx.mount.engine.now()
    this.#nonces = cacheability.nonces
    const own = commit.tagSetWith(cacheability)
    // A handler that answers 304 early may not get as far as giving its tags.
    this.#tagSet = renewed ? joinTagSets(own, renewed) : own
    const subject = rule.audience && !rule.shared && !ctx.isPersonal ? subjectOf(ctx) : undefined
    if (subject && ctx.mount.engine.entries.remote)
      this.#tagSet = joinTagSets(this.#tagSet, tagSetOf({ tags: [sharingTag(subject)] }))

    const { names } = inputs
    const hasOwnVary = names.length > 0 && combined(head.get('vary')) !== combined(baseline.vary)
    addVary(head, rule.vary)
    const others = names.some(isInput) ? names.filter(isInput) : undefined
    if (names.length > 0) addVary(head, inputs.varyNames(names, hasOwnVary))
    // No cache downstream could tell this response from the others for its URL.
    if (others) makePrivate(head)
    if (body) inputs.stop()
    const hidesTags = rule.exposeTags && !this.#exposeTags(head)
    let all = head.fields()
    const hasTags = (all['cache-tag'] ?? all['surrogate-key']) !== undefined && !rule.exposeTags
    if (hasTags) stripTags(head)
    // A handler that encodes its own body often forgets to say that the choice depends on the client.
    if (all['content-encoding'] !== undefined) addVary(head, BY_ENCODING)
    if (hasTags || all['content-encoding'] !== undefined) all = head.fields()
    this.opened = { status, fields: all }
    this.#vary = joinNames(joinNames(ctx.vary, varyNames(all.vary)), names)

    const flags = sendFlagsOf(all, sendFlags, renewed)
    const etag = combined(all.etag)
    const madeEtag = body && etag === undefined && cacheability.storable ? etagOf(body) : undefined
    // A compressed body would change how Node encodes a non-ASCII header.
    const mayEncode =
      cacheability.storable && !(flags & NON_ASCII) && rule.encodings.offered.length > 0
    const { staleWhileRevalidate, staleIfError } = rule
    const { originalUrl } = exchange
    this.meta = {
      kind: 'response',
      id: ID_PREFIX + ++built,
      host: rule.host ? (headers.host ?? combined(headers[':authority'])) : undefined,
      target: splitTarget(originalUrl).path + (query && `?${query}`),
      personal: ctx.isPersonal,
      status,
      message: message && message !== STATUS_CODES[status] ? message : undefined,
      fields: storedFields(all, head.names(all), baseline, rule.omitHeaders, madeEtag),
      form: renewed?.meta.form ?? form,
      etag: etag ?? madeEtag,
      madeEtag: madeEtag !== undefined,
      lastModified: combined(all['last-modified']),
      hasCacheControl: combined(all['cache-control']) !== combined(baseline['cache-control']),
      encodable: mayEncode && isEncodable(all, this.#length),
      askAlways: cacheability.life.askAlways,
      upstream: combined(all['cache-status']),
      admits: cacheability.admits,
      fills: cacheability.fills,
      owner: ctx.owner,
      ruleTtl: cacheability.life.ruleTtl,
      ruleWindows:
        staleWhileRevalidate + staleIfError > 0 ? [staleWhileRevalidate, staleIfError] : undefined,
      initialAge: cacheability.age,
      manner: flags,
      hidesTags: hidesTags || undefined,
      scopes: renewed?.meta.scopes,
      redirectFrom: redirectIn(status, all) === undefined ? undefined : exactUrlOf(ctx),
    }
    if (others) this.meta.inputs = others
    if (subject) this.meta.subject = subject
    // This is added last, because it is neither stored nor splits the entry.
    if (this.meta.encodable) {
      if (all.vary === undefined) head.set('Vary', 'Accept-Encoding')
      else addVary(head, BY_ENCODING)
    }
    if (body && rule.cdnTtl > 0) this.#keyedTags = this.#bounds().tagSet.tags
    const validators = this.#keyedTags ? keyed(ctx, this.#keyedTags, this.meta) : this.meta
    this.validators = validators
    if (validators.etag !== undefined && validators.etag !== etag) head.set('ETag', validators.etag)
  }

  /** Takes in the final head, and adds the headers that must not hide an outer layer's. */
  seal(head: Head): Reason | undefined {
    const ctx = this.#ctx
    const fields = head.fields()
    const reason = judgeFinalHead(ctx, this.opened, head.status, fields)
    if (reason) return reason
    this.#nonces = noncesIn(fields)
    if (this.body && mentionsNonce(this.body, this.#nonces)) return 'csp-nonce'
    this.#setsCookie = fields['set-cookie'] !== undefined
    if (this.#mayDependOnNewCookie) return 'set-cookie'
    this.isSealed = true
    // An outer layer that compresses does so again on each hit, so its `Vary` splits nothing.
    if (fields.vary !== undefined && fields.vary !== 'Accept-Encoding') {
      const late = varyNames(fields.vary).filter((name) => name !== 'accept-encoding')
      this.#vary = joinNames(this.#vary, late)
    }
    // An outer layer may have given tags as late as this.
    const listed = tagsIn(fields)
    if (listed.length > 0) {
      const known = tagsIn(this.opened.fields)
      const tags = listed.filter((tag) => !known.includes(tag))
      if (tags.length > ctx.mount.limits.tags) return 'too-many-tags'
      this.#tagSet = joinTagSets(this.#tagSet, tagSetOf({ tags }))
    }
    const { storable, age } = this.cacheability
    const { cdnTtl, exposeTags } = ctx.rule
    if (cdnTtl > 0 && offerToCdn(ctx, head, this.#secondsForCdn(), this.validators))
      return undefined
    if (storable && !ctx.hasCacheControl && fields['cache-control'] === undefined)
      addClientDefaults(ctx, this.meta, head, Math.floor(age / 1000))
    if (cdnTtl > 0) withholdFromCdn(ctx.mount, head)
    if (exposeTags && this.#isStream) keepFromCdn(head)
    return undefined
  }

  /** A CDN gets nothing that a write has overtaken, or whose tags are not all in its keys. */
  #secondsForCdn(): number {
    const bounds = this.#bounds()
    const { tagSet, staleAt } = bounds
    const isCurrent =
      tagSet.tags.length === this.#keyedTags?.length &&
      this.cacheability.life.freshFor > 0 &&
      !this.inputs.inheritedPartitions &&
      !this.whyNotStored(bounds) &&
      this.commit.invalidatedAt(tagSet, true) === Infinity
    return isCurrent ? secondsForCdn(this.#ctx, this.meta, staleAt - this.#now) : 0
  }

  /** The handler went on after its head was sent, and may have read or changed more since. */
  endStream(body: Buffer): Reason | undefined {
    const promised = this.#length
    this.body = body
    if ((promised ?? body.length) !== body.length) return 'incomplete'
    const head = { status: this.meta.status, fields: this.opened.fields }
    const reason =
      this.inputs.refusal() ?? judgeBody(this.#ctx, this.inputs, body, head, this.#nonces)
    const { names } = this.inputs
    this.#vary = joinNames(this.#vary, names)
    if (!names.some(isInput)) return reason
    // The head has gone, and cannot be made private any more.
    const isTooLate = !this.meta.inputs && isPublic(this.opened.fields)
    this.meta.inputs = names.filter(isInput)
    if (this.#mayDependOnNewCookie) return reason ?? 'set-cookie'
    return reason ?? (isTooLate ? 'private' : undefined)
  }

  /** Says why the response will only be handed to the waiters, as far as that can be told yet. */
  whyNotStored(bounds = this.#bounds()): Reason | undefined {
    if (!this.cacheability.storable) return 'status'
    const reason = this.commit.whyNotStored(bounds.tagSet, this.#length) ?? this.#outOfTime(bounds)
    return reason ?? (this.meta.askAlways ? 'no-cache' : undefined)
  }

  /** Stores the entry if it may be stored, and wakes the waiters. */
  store(body: Buffer): { entry: ResponseEntry; reason: Reason | undefined } {
    const { commit, meta } = this
    const { storable, age } = this.cacheability
    const ctx = this.#ctx
    const scopes = this.inputs.inheritedPartitions
    if (scopes) meta.scopes = { ...meta.scopes, ...scopes }
    if (meta.etag === undefined && storable) {
      meta.etag = etagOf(body)
      meta.madeEtag = true
      meta.fields = { ...meta.fields, set: [...meta.fields.set, ['ETag', meta.etag]] }
    }
    if (ctx.inputs && readsFields(ctx.rule))
      meta.watched = compareWithCandidate(ctx, commit.found, meta, body, this.#vary)
    if (this.#isStream && ctx.rule.exposeTags) this.#exposeAgain()
    // These two are for the dashboard and for spans.
    const asked = requestSummary(ctx, this.#vary)
    const { serverRoute } = ctx.telemetry
    if (asked ?? serverRoute) Object.assign(meta, { asked, serverRoute })

    const bounds = this.#bounds()
    const times = this.#timesWithin(bounds)
    if (bounds.staleAt !== Infinity) meta.holdsFor = bounds.staleAt - this.#now + age
    const entry: ResponseEntry = makeEntry({
      tags: bounds.tagSet.tags,
      names: bounds.tagSet.names,
      meta,
      metaLength:
        lengthOf(meta.fields) +
        (meta.upstream?.length ?? 0) +
        (meta.host?.length ?? 0) +
        (meta.watched ? 64 + 16 * meta.watched.length + (meta.subject?.length ?? 0) : 0) +
        (asked ? 64 + JSON.stringify(asked).length : 0) +
        // In V8 a substring keeps the whole URL in memory.
        ctx.exchange.originalUrl.length,
      body,
      createdAt: this.#now - age,
      staleAt: times.staleAt,
      softened: false,
      staleWhileRevalidate: times.staleWhileRevalidate,
      staleIfError: times.staleIfError,
      revalidateFor: times.revalidateFor,
      readVersion: commit.readVersion,
      source: ctx.telemetry.source(),
    })
    const foreseen = this.whyNotStored(bounds)
    const obstacle = storable ? foreseen && this.#outOfTime(bounds) : 'status'
    const found = commit.complete(entry, this.#vary, obstacle)
    if (!found) ctx.mount.evidence.stored(ctx, entry, this.#vary)
    return { entry, reason: foreseen ?? found }
  }

  /** What is not data may depend on a cookie that is only now given out, as a CSRF token does. */
  get #mayDependOnNewCookie(): boolean {
    return this.#setsCookie && this.#vary.includes(CREDENTIALS)
  }

  /** The body's length, or the one that a stream has declared. */
  get #length(): number | undefined {
    if (this.body) return this.body.length
    const declared = this.opened.fields['content-length']
    return declared === undefined ? undefined : Number(declared)
  }

  #bounds(): Bounds {
    return boundsOf(this.inputs.scope, this.#tagSet, this.commit.readVersion)
  }

  #timesWithin(bounds: Bounds): Times {
    const { freshFor, staleWhileRevalidate, staleIfError, revalidateFor } = this.cacheability.life
    const staleAt = this.#now + freshFor
    return bounded({ staleAt, staleWhileRevalidate, staleIfError, revalidateFor }, bounds)
  }

  #outOfTime(bounds: Bounds): Reason | undefined {
    if (bounds.staleAt === Infinity) return undefined
    const now = this.#ctx.mount.engine.now()
    const isOver = bounds.staleAt <= now && expiryOf(this.#timesWithin(bounds)) <= now
    return isOver ? bounds.cause : undefined
  }

  /** Hits list the tags that the run gave after its head had left, too. */
  #exposeAgain(): void {
    const { meta } = this
    const head = new HeadList()
    applyFields(head, { ...meta.fields, appended: [], removed: [] })
    if (!this.#exposeTags(head)) meta.hidesTags = true
    const { set } = storedFields(head.fields(), head.names(), {}, () => false)
    meta.fields = { ...meta.fields, set }
  }

  /** Lists the entry's tags for a CDN. False if they do not fit, and then it is told not to store. */
  #exposeTags(head: Head): boolean {
    const { mount } = this.#ctx
    // The tags of SQL would tell every client the tables' names. The keys of `cdn` cover them.
    const used = namesIn(this.inputs.scope.used().tags, 't').filter((tag) => !isSqlTag(tag))
    const tags = [...new Set([...this.cacheability.tags, ...used])]
    if (exposeTags(head, tags, mount.limits.headBytes)) return true
    // A purge by tag would miss the CDN's copy, if it kept one with some or none of the tags.
    keepFromCdn(head)
    mount.warnOfHeader(
      'Cache-Tag',
      `a response's ${tags.length} tags do not fit in a head of ${mount.limits.headBytes} bytes, so ` +
        'CDNs are told not to store it. Use fewer or shorter tags, or raise limits.headBytes if ' +
        'your proxies accept more.',
    )
    return false
  }
}

/** What is found to differ by caller or not: a route, or one of the operations that share it. */
function subjectOf({ owner, exchange, rule, body, query, telemetry }: RequestContext): string {
  const operation = typeof rule.safe === 'object' ? digest(body?.digest ?? query) : ''
  return `${owner} ${exchange.handlerId ?? telemetry.route() ?? ''} ${operation}`
}

/** Adds what the headers show to what the recorder saw. A renewal's length is the cache's own. */
function sendFlagsOf(fields: Fields, seen: SendFlags, renewed: ResponseEntry | undefined) {
  let flags = renewed ? (renewed.meta.manner ?? PLAIN) : seen
  let hasLength = false
  for (const name in fields) {
    if (name === 'content-length') hasLength = true
    else if (WIDE.test(combined(fields[name]) ?? '')) flags |= NON_ASCII
    if (name === 'content-disposition' && hasLength && !renewed) flags |= LENGTH_FIRST
  }
  return hasLength || renewed ? flags : flags | NO_LENGTH
}
