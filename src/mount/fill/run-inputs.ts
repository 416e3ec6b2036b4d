import {
  inheritedPartitions,
  type PartitionDigests,
  type Partitions,
  partitionsNow,
  usedUnknownPartition,
} from '../../dependencies/partitions.js'
import type { RunScope } from '../../dependencies/scope.js'
import type { Reason } from '../../entry/reasons.js'
import { isObject, type WithSession } from '../../host/sessions.js'
import { NO_CREDENTIALS } from '../../http/credentials.js'
import { decodeBody } from '../../http/decoding.js'
import type { FieldValue } from '../../http/fields.js'
import { joinNames, NO_NAMES } from '../../http/vary.js'
import { secretsIn } from '../../observe/caller.js'
import { FieldWatch } from '../../observe/fields.js'
import { GuardWatch } from '../../observe/guards.js'
import { areHeadersWatched, watchHeaders } from '../../observe/headers.js'
import { isCredential } from '../../observe/identity.js'
import { CREDENTIALS, WRAPPERS } from '../../observe/inputs.js'
import { RawHeadersWatcher } from '../../observe/raw-headers.js'
import { Reads } from '../../observe/reads.js'
import { SessionWatch, showsText } from '../../observe/session.js'
import { hasAudience, readsFields } from '../../rules/rule.js'
import { inputsOf, mayMeetGuard, type RequestContext } from '../match/context.js'
import { strippedUrl } from '../match/dropped-query.js'
import { isSharedByAnotherName } from '../match/other-route.js'
import { notePassed, outerVary } from '../match/outer-rules.js'
import { FAILED } from '../mount.js'
import { boundByCredentials, LANGUAGE, namesIn, varyNamesIn } from './splitting.js'

const HEADERS_UNSEEN =
  'a response was not stored, because some code has fixed or redefined req.headers, which hides the ' +
  'headers that the handler reads. Assign req.headers instead. Or set observeHeaders: false, and ' +
  'list those headers in vary.'

const HEADERS_COPIED =
  'a handler copied all the request headers, as a proxy or a web Request does, so what it reads of ' +
  'them cannot be observed. Its entries are split by Accept-Language. List the headers that matter ' +
  'in vary, and put Accept-Language either there or in ignoreHeaders.'

const FIELDS_UNSEEN =
  'a response was not stored, because its handler read a field of the request that is too large or ' +
  'too deep to compare, or that cannot be watched. Load such data in the handler instead.'

const GUARDS_UNSEEN =
  'a response to a request with credentials was not stored, because a guard after the cache cannot ' +
  "be noticed here. That needs Express's router or Fastify's default hook, and observeHeaders. If " +
  'every guard comes before the cache, set observeGuards: false.'

const BODY_UNSEEN =
  'a response was not stored, because its body could not be decoded for storeIf, or for the search ' +
  "for a session's texts. Mount compression before the cache, or raise limits.bodyBytes if the " +
  'decoded body is larger than that.'

/** Watches what one handler run takes from its request, beyond what is in the key, and its data. */
export class RunInputs {
  readonly scope: RunScope
  readonly #reads: Reads
  readonly #session: SessionWatch
  readonly #guards: GuardWatch | undefined
  readonly #fields: FieldWatch | undefined
  readonly #params: unknown
  #hasUnreadable = false
  #showsCredential = false
  readonly #partitionsBefore: Partitions | undefined
  #isStopped = false

  constructor(private readonly ctx: RequestContext) {
    const { mount, rule, exchange, state } = ctx
    const request = exchange.request as object
    notePassed(mount, exchange, rule, ctx.templateVars.params)
    this.#partitionsBefore = partitionsNow(mount.engine)
    this.scope = state.scopeFor(mount.engine)
    if (rule.shared) this.scope.forgetPrivacy()
    // What ran before the look-up runs on a hit too, so its writes are not skipped.
    this.scope.hasWritten = false
    this.scope.earlyRequest = undefined
    const early = rule.observeHeaders ? state.earlyReads : undefined
    const reads = (this.#reads = early ?? new Reads())
    // Under `auto` the earlier layers run on a hit too, so their checks of credentials do not count.
    early?.restart(
      ({ kind, name }) => !rule.audience || (kind === 'header' && !isCredential(rule, name)),
    )
    if (rule.observeHeaders && !early) watchHeaders(exchange.incoming, request, reads)
    // The early watch runs on hits too, so this one is not a part of it.
    if (rule.observeHeaders) new RawHeadersWatcher(exchange.incoming, reads, this)
    // Any other run with a session of its own gets a new cookie, and is refused for that.
    const mayHaveSession = hasAudience(rule) || ctx.credentials !== NO_CREDENTIALS
    const watchesFields = readsFields(rule)
    const watchesCookies = watchesFields || (rule.isIgnoredCookie && rule.observeHeaders)
    if (watchesCookies) inputsOf(ctx).keep(ctx.headers)
    this.#session = new SessionWatch(request, reads, mayHaveSession)
    if (watchesCookies) {
      const note = this.#noteInput.bind(this)
      this.#fields = new FieldWatch(exchange, note)
      this.#fields.watchCookies()
      if (watchesFields) {
        this.#fields.watchFields(inputsOf(ctx).fields)
        // A session that the run itself loads follows from the cookies, which it then reads.
        if (isObject((request as WithSession).session)) this.#session.onInput = note
      }
    }
    if (rule.audience) {
      this.#params = (request as { params?: unknown }).params
      // A layer's wrapper is a closure that runs as part of the handler.
      if (inputsOf(ctx).wrappers.length > 0)
        for (const input of [CREDENTIALS, WRAPPERS]) reads.note('input', input)
    }
    if (mayMeetGuard(ctx))
      this.#guards = new GuardWatch(rule, exchange, ctx.headers, reads, this.#session)
  }

  /** The headers and inputs that split the entry, sorted: read so far, or an outer mount's. */
  get names(): readonly string[] {
    const names = joinNames(namesIn(this.#reads, this.ctx.rule), outerVary(this.ctx))
    return this.#showsCredential ? joinNames(names, [CREDENTIALS]) : names
  }

  varyNames(names: readonly string[], hasOwnVary: boolean): readonly string[] {
    return varyNamesIn(names, this.#reads, hasOwnVary)
  }

  /** The cache itself reads the raw headers before it starts the run. */
  get isRunning(): boolean {
    const { state, telemetry } = this.ctx
    return state.outer?.telemetry === telemetry && !state.outer.recorder.isCallingOut
  }

  #noteInput(name: string): void {
    const { ctx } = this
    const reads = this.#reads
    // What the outer layers read while they pass a streamed chunk on is not the run's.
    if (reads.isStopped || ctx.state.outer?.recorder.isCallingOut) return
    const inputs = inputsOf(ctx)
    const cookie = name.startsWith('cookie:') ? name.slice('cookie:'.length) : '*'
    if (cookie !== '*' && !readsFields(ctx.rule) && !inputs.counts(cookie)) return
    if (name === 'cookie:*' && !(ctx.rule.audience ?? ctx.rule.sessionCookies)) return
    if (!reads.note('input', name)) return
    this.scope.readsSession ||= name.startsWith('session:')
    // Working out a value reads the request too.
    reads.isStopped = true
    const { isOpaque, isCut } = inputs.valueOf(name)
    reads.isStopped = false
    this.#hasUnreadable ||= isCut
    if (isOpaque) reads.note('input', CREDENTIALS)
  }

  get inheritedPartitions(): PartitionDigests | undefined {
    return inheritedPartitions(this.#partitionsBefore, this.scope.partitionedCalls)
  }

  /** Call this when the handler has answered, before anything else reads the request. */
  settleGuards(): void {
    this.#guards?.verdict()
  }

  /** Call this when the handler is done, so that what outer layers read afterwards is not counted. */
  stop(): void {
    if (this.#isStopped) return
    this.#isStopped = this.#reads.isStopped = true
    this.#session.stop()
    this.#fields?.stop()
    this.scope.close()
  }

  /** Says why the run must not be stored, as far as that can be told without its body. */
  refusal(): Reason | undefined {
    const { rule, state, mount, exchange } = this.ctx
    if (state.doNotStore) return 'do-not-store'
    // Without an audience the session is new, so its cookie is about to be set.
    if (this.#session.changed) return hasAudience(rule) ? 'session' : 'set-cookie'
    const { incoming, request } = exchange
    const isWatched =
      !rule.observeHeaders ||
      this.#isStopped ||
      (areHeadersWatched(incoming) && (request === incoming || areHeadersWatched(request)))
    if (!isWatched) return this.#blind('unobserved', HEADERS_UNSEEN)
    if (this.#hasUnreadable || this.#fields?.isBlind)
      return this.#blind('unobserved', FIELDS_UNSEEN)
    if (this.#reads.hasCopy && !rule.vary.includes(LANGUAGE) && !rule.ignoreHeaders?.(LANGUAGE))
      mount.engine.reporter.warn(HEADERS_COPIED)
    const guards = this.#guards?.verdict()
    if (guards === 'seen') return 'guard'
    if (guards === 'blind') return this.#blind('guard', GUARDS_UNSEEN)
    if (this.#guards?.handlerSawCaller && isSharedByAnotherName(this.ctx)) return 'other-route'
    if (usedUnknownPartition(mount.engine, this.#partitionsBefore, this.scope.partitionedCalls))
      return 'scope'
    const { refusal, personal } = this.scope
    if (refusal ?? (personal && !this.ctx.isPersonal)) return refusal ?? 'private-value'
    return strippedUrl(this.ctx) === undefined ? undefined : 'dropped-query'
  }

  /** Call this once, with the whole body and its `Content-Encoding`. */
  bodyRefusal(sent: Buffer, codings: FieldValue | undefined): Reason | undefined {
    const { rule, mount, exchange, templateVars } = this.ctx
    const secrets = this.ctx.isPersonal ? NO_NAMES : this.#session.secrets()
    // Under `auto` with neither option, an entry is for one set of credentials anyway.
    const tokens = rule.shared || rule.user ? secretsIn(inputsOf(this.ctx).credentials) : NO_NAMES
    const isInspected = secrets.length + tokens.length > 0 || rule.storeIf
    const body = isInspected ? decodeBody(sent, codings, mount.limits.bodyBytes) : sent
    if (!body) return this.#blind('unobserved', BODY_UNSEEN)
    if (secrets.some((text) => showsText(body, text))) return 'session'
    if (tokens.some((text) => body.includes(text))) this.#showsCredential = true
    // Express assigns `params` for each layer, and one that the run has passed may have been a guard.
    const passedLayers = (exchange.request as { params?: unknown }).params !== this.#params
    if (rule.audience) boundByCredentials(this.ctx, this.names, this.scope, passedLayers)
    if (!rule.storeIf) return undefined
    const verdict = mount.call(rule.storeIf, exchange, templateVars.params, body)
    if (verdict === FAILED) return 'callback-error'
    return verdict ? undefined : 'store-if'
  }

  #blind(reason: Reason, warning: string): Reason {
    this.ctx.mount.engine.reporter.warn(warning)
    return reason
  }
}
