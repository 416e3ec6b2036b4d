import { inSlot, type RunSlot } from '../../flight/run-slot.js'
import { type Span, within } from '../../telemetry/span.js'
import type { Deadline } from '../../time/deadline.js'
import { isClosed } from '../../wire/raw-head.js'
import { entranceOf } from '../../wire/replay/entrance.js'
import { http1Replay } from '../../wire/replay/http1.js'
import { http2Replay } from '../../wire/replay/http2.js'
import { guardSessions } from '../../wire/replay/read-only-session.js'
import { record, type RequestSnapshot, withHeaders } from '../../wire/replay/request-snapshot.js'
import { tapBody } from '../../wire/request-body.js'
import { type RequestContext, useOwnKey } from './context.js'
import { droppedParameters, hideDropped, withoutParameters } from './dropped-query.js'
import { ensureNesting, type NestedObserver } from './nesting.js'

// An overdue copy gets this many more timeouts to finish before its response is destroyed.
const GRACE_TIMEOUTS = 6

/** What a copy is sent for: a refresh, a fill or a verification. */
export interface Purpose {
  readonly slot: RunSlot | undefined
  /** The budget of the request that waits for the copy, if one does. */
  readonly deadline?: Deadline | undefined
  /** False if the copy has come to ask for another entry than the original did. */
  accepts(ctx: RequestContext): boolean
  observe(ctx: RequestContext): NestedObserver
  readonly isOver: boolean
  /** Calls back once nobody needs the response any more. */
  onOver(callback: () => void): void
  /** Something ahead of the cache answered, such as authentication. */
  stoppedShort(status: number): void
  /** Wraps the start of the app's work. */
  enter?(step: () => void): void
}

/** A request as it arrived, which can be sent through the app again after it has been answered. */
export class RequestCopy {
  readonly #snapshots: RequestSnapshot[]

  /** `omit` picks the headers to leave out. */
  constructor(
    private readonly ctx: RequestContext,
    omit: (header: string) => boolean,
  ) {
    const { incoming, originalUrl } = ctx.exchange
    const entrance = entranceOf(incoming)
    const whole = entrance?.url ?? originalUrl
    const dropped = droppedParameters(ctx)
    const urls = dropped.length > 0 ? [withoutParameters(whole, dropped), whole] : [whole]
    this.#snapshots = urls.map((url) =>
      record(incoming, entrance?.server, url, omit, ctx.body?.bytes),
    )
  }

  send(purpose: Purpose, span: Span | undefined): void {
    const snapshots = this.#snapshots.map((one) => withHeaders(one, span?.headers ?? {}))
    // The original's response goes out first.
    this.ctx.mount.background.runInAsyncScope(() =>
      setImmediate(() => within(span, () => this.#start(purpose, snapshots))),
    )
  }

  #start(purpose: Purpose, [snapshot, ...rest]: RequestSnapshot[]): void {
    const step = () => inSlot(purpose.slot, () => snapshot && this.#replay(purpose, snapshot, rest))
    if (purpose.enter) purpose.enter(step)
    else step()
  }

  /**
   * A layer before the cache may need a dropped parameter, such as a URL's signature. So if it stops
   * the copy, the next one goes with the whole URL, and loses those parameters at the cache.
   */
  #replay(purpose: Purpose, snapshot: RequestSnapshot, rest: RequestSnapshot[]): void {
    const original = this.ctx
    const { exchange, mount, rule } = original
    const replay = (snapshot.http2 ? http2Replay : http1Replay)(snapshot, mount.limits.bodyBytes)
    const { incoming, outgoing } = replay
    let isClaimed = false
    const claim = (ctx: RequestContext) => {
      if (isClaimed || ctx.mount !== mount || ctx.usualKey !== original.usualKey) return undefined
      if (original.key !== ctx.key) useOwnKey(ctx)
      if (!purpose.accepts(ctx)) return undefined
      isClaimed = true
      hideDropped(ctx)
      return purpose.observe(ctx)
    }
    const { deadline } = purpose
    Object.assign(ensureNesting(incoming), { refresh: { claim }, deadline, isSafe: true })
    if (snapshot.body) tapBody(incoming, snapshot.body.length)
    guardSessions(incoming, outgoing)
    let cancel = () => {}
    // Nobody reads the response, so an endless one must be ended from here.
    purpose.onOver(() => {
      if (isClosed(outgoing)) return
      cancel = mount.engine.clock.after(GRACE_TIMEOUTS * rule.handlerTimeout, () =>
        outgoing.destroy(),
      )
    })
    outgoing.once('close', () => {
      cancel()
      if (isClaimed) return
      if (rest.length === 0 || purpose.isOver)
        return purpose.stoppedShort(outgoing.writableEnded ? outgoing.statusCode : 500)
      mount.background.runInAsyncScope(() => this.#start(purpose, rest))
    })
    try {
      if (!snapshot.server) return exchange.replay(incoming, outgoing)
      // Monitoring agents hook these two steps, to give each request a context of its own.
      replay.announce?.()
      snapshot.server.emit('request', incoming, outgoing)
    } catch (error) {
      mount.engine.reporter.callbackFailed('a refresh', error)
      outgoing.destroy()
    }
  }
}
