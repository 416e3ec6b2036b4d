import { inheritedScopes, type ScopeDigests, scopesNow } from '../../dependencies/ambient-scopes.js'
import type { RunScope } from '../../dependencies/scope.js'
import type { Reason } from '../../entry/reasons.js'
import { NO_CREDENTIALS } from '../../http/credentials.js'
import { isInfrastructure } from '../../http/infrastructure-headers.js'
import { joinNames, NO_NAMES } from '../../http/vary.js'
import { hasAudience } from '../../rules/rule.js'
import { type HeaderReads, watchHeaders } from '../../wire/header-reads.js'
import type { RequestContext } from '../request/context.js'
import { isCredential, mayMeetGuard } from '../request/credentials.js'
import { strippedUrl } from '../request/dropped-query.js'
import { FAILED } from '../request/mount.js'
import { nestingOf, scopeOf } from '../request/nesting.js'
import { notePassed, outerVary } from '../request/outer-rules.js'
import { GuardWatch } from './guard-watch.js'
import { SessionWatch } from './session-watch.js'

/** Watches what one handler run takes from its request, beyond what is in the key, and its data. */
export class RunInputs {
  readonly scope: RunScope
  readonly #reads: HeaderReads | undefined
  readonly #session: SessionWatch
  readonly #guards: GuardWatch | undefined
  readonly #scopesBefore = scopesNow()

  constructor(private readonly ctx: RequestContext) {
    const { mount, rule, exchange, credentials, scope } = ctx
    notePassed({ mount, exchange, rule, params: scope.params })
    this.scope = scopeOf(mount.engine, exchange.incoming)
    if (rule.shared) this.scope.forgetPrivacy()
    // Any other run with a session of its own gets a new cookie, and is refused for that.
    const mayHaveSession = hasAudience(rule) || credentials !== NO_CREDENTIALS
    this.#session = new SessionWatch(exchange.request, mayHaveSession)
    const { incoming, request } = exchange
    if (rule.observeHeaders)
      this.#reads = nestingOf(incoming)?.headerReads ?? watchHeaders(incoming, request as object)
    if (mayMeetGuard(rule, exchange))
      this.#guards = new GuardWatch(ctx, {
        headers: () => this.#reads?.names ?? NO_NAMES,
        session: this.#session,
      })
  }

  /** The headers that split the entry, in the form of `varyNames`: read so far, or an outer mount's. */
  get headerNames(): readonly string[] {
    const { rule } = this.ctx
    const splits = (name: string) =>
      !isInfrastructure(name) && !rule.ignoreHeaders?.(name) && !isCredential(rule, name)
    return joinNames(this.#reads?.names.filter(splits).sort() ?? NO_NAMES, outerVary(this.ctx))
  }

  get inheritedScopes(): ScopeDigests | undefined {
    return inheritedScopes(this.#scopesBefore, this.scope.scopedCalls)
  }

  /** Call this before the rule's callbacks, whose reads could be taken for a guard's. */
  answered(): void {
    this.#guards?.stop()
  }

  /** Call this when the handler is done, so that what outer layers read afterwards is not counted. */
  stop(): void {
    this.#reads?.stop()
    this.#session.stop()
    this.scope.close()
  }

  /** Says why the run must not be stored, as far as that can be told without its body. */
  refusal(): Reason | undefined {
    const { rule, exchange } = this.ctx
    if (nestingOf(exchange.incoming)?.doNotStore) return 'do-not-store'
    // Without an audience the session is new, so its cookie is about to be set.
    if (this.#session.changed) return hasAudience(rule) ? 'session' : 'set-cookie'
    if (this.#guards?.foundGuard) return 'guard'
    const { refusal, personal } = this.scope
    if (refusal ?? (personal && !rule.user)) return refusal ?? 'private-value'
    return strippedUrl(this.ctx) === undefined ? undefined : 'dropped-query'
  }

  /** Call this once, with the whole body. */
  bodyRefusal(body: Buffer): Reason | undefined {
    const { rule, mount, exchange, scope } = this.ctx
    if (!rule.user && this.#session.showsIn(body)) return 'session'
    if (!rule.storeIf) return undefined
    const verdict = mount.call(rule.storeIf, exchange, scope.params, body)
    if (verdict === FAILED) return 'callback-error'
    return verdict ? undefined : 'store-if'
  }
}
