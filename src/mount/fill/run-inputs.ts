import {
  inheritedPartitions,
  type PartitionDigests,
  partitionsNow,
} from '../../dependencies/partitions.js'
import type { RunScope } from '../../dependencies/scope.js'
import type { Reason } from '../../entry/reasons.js'
import { NO_CREDENTIALS } from '../../http/credentials.js'
import { isInfrastructure } from '../../http/infrastructure-headers.js'
import { joinNames, NO_NAMES } from '../../http/vary.js'
import { GuardWatch } from '../../observe/guards.js'
import { watchHeaders } from '../../observe/headers.js'
import { isCredential, mayMeetGuard } from '../../observe/identity.js'
import { Reads } from '../../observe/reads.js'
import { SessionWatch } from '../../observe/session.js'
import { hasAudience, type Rule } from '../../rules/rule.js'
import type { RequestContext } from '../match/context.js'
import { strippedUrl } from '../match/dropped-query.js'
import { notePassed, outerVary } from '../match/outer-rules.js'
import { FAILED } from '../mount.js'

/** Watches what one handler run takes from its request, beyond what is in the key, and its data. */
export class RunInputs {
  readonly scope: RunScope
  readonly #reads: Reads
  readonly #session: SessionWatch
  readonly #guards: GuardWatch | undefined
  readonly #partitionsBefore = partitionsNow()
  #isStopped = false

  constructor(private readonly ctx: RequestContext) {
    const { mount, rule, exchange, state } = ctx
    const request = exchange.request as object
    notePassed(mount, exchange, rule, ctx.templateVars.params)
    this.scope = state.scopeFor(mount.engine)
    if (rule.shared) this.scope.forgetPrivacy()
    const early = rule.observeHeaders ? state.earlyReads : undefined
    const reads = (this.#reads = early ?? new Reads())
    if (rule.observeHeaders && !early) watchHeaders(exchange.incoming, request, reads)
    // Any other run with a session of its own gets a new cookie, and is refused for that.
    const mayHaveSession = hasAudience(rule) || ctx.credentials !== NO_CREDENTIALS
    this.#session = new SessionWatch(request, reads, mayHaveSession)
    if (mayMeetGuard(rule, exchange))
      this.#guards = new GuardWatch(rule, exchange, ctx.headers, reads, this.#session)
  }

  /** The headers that split the entry, in the form of `varyNames`: read so far, or an outer mount's. */
  get headerNames(): readonly string[] {
    return joinNames(varyOf(this.#reads, this.ctx.rule), outerVary(this.ctx))
  }

  get inheritedPartitions(): PartitionDigests | undefined {
    return inheritedPartitions(this.#partitionsBefore, this.scope.partitionedCalls)
  }

  foundGuard(): boolean {
    return this.#guards?.foundGuard() ?? false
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
    const { rule, state } = this.ctx
    if (state.doNotStore) return 'do-not-store'
    // Without an audience the session is new, so its cookie is about to be set.
    if (this.#session.changed) return hasAudience(rule) ? 'session' : 'set-cookie'
    if (this.foundGuard()) return 'guard'
    const { refusal, personal } = this.scope
    if (refusal ?? (personal && !rule.user)) return refusal ?? 'private-value'
    return strippedUrl(this.ctx) === undefined ? undefined : 'dropped-query'
  }

  /** Call this once, with the whole body. */
  bodyRefusal(body: Buffer): Reason | undefined {
    const { rule, mount, exchange, templateVars } = this.ctx
    if (!rule.user && this.#session.showsIn(body)) return 'session'
    if (!rule.storeIf) return undefined
    const verdict = mount.call(rule.storeIf, exchange, templateVars.params, body)
    if (verdict === FAILED) return 'callback-error'
    return verdict ? undefined : 'store-if'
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
