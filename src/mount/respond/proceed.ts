import type { Reason } from '../../entry/reasons.js'
import { runFor } from '../../flight/run-context.js'
import { keepReadable } from '../../host/request-body.js'
import { cacheStatus, shadowStatus } from '../../http/cache-status.js'
import { combined } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { stripTags } from '../../http/tag-fields.js'
import { addVary } from '../../http/vary.js'
import type { Rule } from '../../rules/rule.js'
import { within } from '../../telemetry/span.js'
import type { Exchange } from '../../wire/exchange.js'
import { Recorder, type ResponseListener } from '../../wire/recorder.js'
import { restoreEtags } from '../arrival.js'
import type { Mount } from '../mount.js'
import type { RequestTelemetry } from '../report/telemetry.js'
import type { Follower, RequestState } from '../request-state.js'
import { withholdFromCdn } from './cdn.js'
import { setStatus } from './headers.js'

/** Sends a request on to the handler, or to a mount further in, which then takes it over. */
export function proceed(exchange: Exchange, state: RequestState, follower?: Follower): void {
  restoreEtags(exchange.incoming)
  if (state.isSafe) keepReadable(exchange.incoming)
  state.depth++
  state.outer = follower
  if (!follower) return exchange.proceed()
  const { recorder, scope, telemetry } = follower
  const isTracked = scope?.open()
  if (!isTracked && !telemetry.current) return exchange.proceed(recorder)
  const next = () => within(telemetry.current, () => exchange.proceed(recorder))
  if (isTracked) runFor(scope, next)
  else next()
}

/** Passes a response through uncached, with the reason in `Cache-Status`. */
export class Bypass implements Follower, ResponseListener {
  readonly recorder: Recorder
  readonly isPassive: boolean
  readonly seal: ((head: Head) => void) | undefined
  #handedOver = false

  constructor(
    mount: Mount,
    exchange: Exchange,
    private readonly rule: Rule,
    private readonly reason: Reason,
    readonly telemetry: RequestTelemetry,
  ) {
    this.recorder = new Recorder(exchange, this, mount.streams)
    this.isPassive = rule.mode === 'shadow'
    if (rule.cdnTtl > 0 && !this.isPassive)
      this.seal = (head) => void (this.#handedOver || withholdFromCdn(mount, head))
  }

  /** Shadow mode compares the responses that bypass too. */
  inspect(): boolean {
    return this.isPassive
  }

  open(head: Head, whole: Buffer | undefined): void {
    if (this.#handedOver) return
    this.telemetry.answered(head, whole)
    const { rule, reason, isPassive } = this
    if (!isPassive) addVary(head, rule.vary)
    if (!isPassive && !rule.exposeTags) stripTags(head)
    const own = isPassive ? shadowStatus(reason) : cacheStatus({ result: 'bypass', reason })
    setStatus(head, combined(head.get('cache-status')), own)
    this.abort()
  }

  handOver(): void {
    this.#handedOver = true
    this.abort()
  }

  /** However the response ends, the request counts as a bypass. */
  abort(): void {
    this.telemetry.end({ result: 'bypass', reason: this.reason })
  }
}

/** A bypass that does not touch the response's methods, for a runtime where that does not work. */
export function bypassUnseen(exchange: Exchange, state: RequestState, telemetry: RequestTelemetry) {
  const disposition = { result: 'bypass', reason: 'unsupported-runtime' } as const
  if (!exchange.outgoing.headersSent) exchange.head.set('Cache-Status', cacheStatus(disposition))
  telemetry.end(disposition)
  proceed(exchange, state)
}
