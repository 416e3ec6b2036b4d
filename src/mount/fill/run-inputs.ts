import {
  inheritedPartitions,
  type PartitionDigests,
  type Partitions,
  partitionsNow,
  usedUnknownPartition,
} from '../../dependencies/partitions.js'
import type { RunScope } from '../../dependencies/scope.js'
import type { Reason } from '../../entry/reasons.js'
import { NO_CREDENTIALS } from '../../http/credentials.js'
import { decodeBody } from '../../http/decoding.js'
import type { FieldValue } from '../../http/fields.js'
import { isInfrastructure } from '../../http/infrastructure-headers.js'
import { joinNames, NO_NAMES } from '../../http/vary.js'
import { GuardWatch } from '../../observe/guards.js'
import { areHeadersWatched, watchHeaders } from '../../observe/headers.js'
import { isCredential } from '../../observe/identity.js'
import { Reads } from '../../observe/reads.js'
import { SessionWatch, showsText } from '../../observe/session.js'
import { hasAudience, type Rule } from '../../rules/rule.js'
import { mayMeetGuard, type RequestContext } from '../match/context.js'
import { strippedUrl } from '../match/dropped-query.js'
import { notePassed, outerVary } from '../match/outer-rules.js'
import { FAILED } from '../mount.js'

const HEADERS_UNSEEN =
  'a response was not stored, because some code has fixed or redefined req.headers, which hides the ' +
  'headers that the handler reads. Assign req.headers instead. Or set observeHeaders: false, and ' +
  'list those headers in vary.'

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
  readonly #partitionsBefore: Partitions | undefined
  #isStopped = false

  constructor(private readonly ctx: RequestContext) {
    const { mount, rule, exchange, state } = ctx
    const request = exchange.request as object
    notePassed(mount, exchange, rule, ctx.templateVars.params)
    this.#partitionsBefore = partitionsNow(mount.engine)
    this.scope = state.scopeFor(mount.engine)
    if (rule.shared) this.scope.forgetPrivacy()
    const early = rule.observeHeaders ? state.earlyReads : undefined
    const reads = (this.#reads = early ?? new Reads())
    if (rule.observeHeaders && !early) watchHeaders(exchange.incoming, request, reads)
    // Any other run with a session of its own gets a new cookie, and is refused for that.
    const mayHaveSession = hasAudience(rule) || ctx.credentials !== NO_CREDENTIALS
    this.#session = new SessionWatch(request, reads, mayHaveSession)
    if (mayMeetGuard(ctx))
      this.#guards = new GuardWatch(rule, exchange, ctx.headers, reads, this.#session)
  }

  /** The headers that split the entry, in the form of `varyNames`: read so far, or an outer mount's. */
  get headerNames(): readonly string[] {
    return joinNames(varyOf(this.#reads, this.ctx.rule), outerVary(this.ctx))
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
    this.scope.close()
  }

  /** Says why the run must not be stored, as far as that can be told without its body. */
  refusal(): Reason | undefined {
    const { rule, state, mount, exchange } = this.ctx
    if (state.doNotStore) return 'do-not-store'
    // Without an audience the session is new, so its cookie is about to be set.
    if (this.#session.changed) return hasAudience(rule) ? 'session' : 'set-cookie'
    const isWatched = areHeadersWatched(exchange.incoming) && areHeadersWatched(exchange.request)
    if (rule.observeHeaders && !this.#isStopped && !isWatched)
      return this.#blind('unobserved', HEADERS_UNSEEN)
    const guards = this.#guards?.verdict()
    if (guards === 'seen') return 'guard'
    if (guards === 'blind') return this.#blind('guard', GUARDS_UNSEEN)
    if (usedUnknownPartition(mount.engine, this.#partitionsBefore, this.scope.partitionedCalls))
      return 'scope'
    const { refusal, personal } = this.scope
    if (refusal ?? (personal && !rule.user)) return refusal ?? 'private-value'
    return strippedUrl(this.ctx) === undefined ? undefined : 'dropped-query'
  }

  /** Call this once, with the whole body and its `Content-Encoding`. */
  bodyRefusal(sent: Buffer, codings: FieldValue | undefined): Reason | undefined {
    const { rule, mount, exchange, templateVars } = this.ctx
    const secrets = rule.user ? NO_NAMES : this.#session.secrets()
    if (secrets.length === 0 && !rule.storeIf) return undefined
    const body = decodeBody(sent, codings, mount.limits.bodyBytes)
    if (!body) return this.#blind('unobserved', BODY_UNSEEN)
    if (secrets.some((text) => showsText(body, text))) return 'session'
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

/** The headers that split an entry, in the form of `varyNames`. */
function varyOf({ list }: Reads, rule: Rule): readonly string[] {
  let names: string[] | undefined
  for (const { kind, name } of list) {
    if (kind !== 'header' || isInfrastructure(name)) continue
    if (!rule.ignoreHeaders?.(name) && !isCredential(rule, name)) (names ??= []).push(name)
  }
  return names?.sort() ?? NO_NAMES
}
