import { isOnLambda } from '../../engine/platform.js'
import { type RunPermit, withPermit } from '../../flight/run-permit.js'
import { allowListeners, isClosed } from '../../host/node.js'
import { guardSessions } from '../../host/read-only-session.js'
import { BodyTap } from '../../host/request-body.js'
import { pendingCookiesOf } from '../../host/sessions.js'
import { type Cookie, cookieIn, cookiesIn } from '../../http/cookies.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import type { Rule } from '../../rules/rule.js'
import { type Span, within } from '../../telemetry/span.js'
import type { Deadline } from '../../time/deadline.js'
import { http1Replay } from '../../wire/replay/http1.js'
import { http2Replay } from '../../wire/replay/http2.js'
import { record, type RequestSnapshot, withHeaders } from '../../wire/replay/request-snapshot.js'
import { entranceOf } from '../arrival.js'
import { type RequestContext, useOwnKey } from '../match/context.js'
import { droppedParameters, hideDropped, withoutParameters } from '../match/dropped-query.js'
import { type Follower, stateOf } from '../request-state.js'

// An overdue copy gets this many more timeouts to finish before its response is destroyed.
const GRACE_TIMEOUTS = 6

/** What a copy is sent for: a refresh, a fill or a verification. */
export interface ReplayJob {
  readonly permit: RunPermit | undefined
  /** The budget of the request that waits for the copy, if one does. */
  readonly deadline?: Deadline | undefined
  /** False if the copy has come to ask for another entry than the original did. */
  accepts(ctx: RequestContext): boolean
  observe(ctx: RequestContext): Follower
  readonly isOver: boolean
  /** Calls back once nobody needs the response any more. */
  onOver(callback: () => void): void
  /** Something ahead of the cache answered, such as authentication. */
  stoppedShort(status: number): void
  /** Wraps the start of the app's work. */
  enter?(step: () => void): void
}

/** Marks a copy. A mount that the copy reaches asks `claim` what is to follow its response. */
export class ReplayClaim {
  constructor(readonly claim: (ctx: RequestContext) => Follower | undefined) {}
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

  send(job: ReplayJob, span: Span | undefined): void {
    const snapshots = this.#snapshots.map((one) => withHeaders(one, span?.headers ?? {}))
    // The original's response goes out first.
    this.ctx.mount.background.runInAsyncScope(() =>
      setImmediate(() => within(span, () => this.#start(job, snapshots))),
    )
  }

  #start(job: ReplayJob, [snapshot, ...rest]: RequestSnapshot[]): void {
    const step = () => withPermit(job.permit, () => snapshot && this.#replay(job, snapshot, rest))
    if (job.enter) job.enter(step)
    else step()
  }

  /**
   * A layer before the cache may need a dropped parameter, such as a URL's signature. So if it stops
   * the copy, the next one goes with the whole URL, and loses those parameters at the cache.
   */
  #replay(job: ReplayJob, snapshot: RequestSnapshot, rest: RequestSnapshot[]): void {
    const original = this.ctx
    const { exchange, mount, rule } = original
    const replay = (snapshot.http2 ? http2Replay : http1Replay)(snapshot, mount.limits.bodyBytes)
    const { incoming, outgoing } = replay
    let isClaimed = false
    const claim = (ctx: RequestContext) => {
      if (isClaimed || ctx.mount !== mount || ctx.usualKey !== original.usualKey) return undefined
      if (original.key !== ctx.key) useOwnKey(ctx)
      if (!job.accepts(ctx)) return undefined
      isClaimed = true
      hideDropped(ctx)
      return job.observe(ctx)
    }
    const { deadline } = job
    const bodyTap = snapshot.body && new BodyTap(incoming, snapshot.body.length)
    Object.assign(stateOf(incoming), {
      replay: new ReplayClaim(claim),
      deadline,
      isSafe: true,
      bodyTap,
    })
    allowListeners(outgoing, 2)
    guardSessions(incoming, outgoing)
    let cancel = () => {}
    // Nobody reads the response, so an endless one must be ended from here.
    job.onOver(() => {
      if (isClosed(outgoing)) return
      cancel = mount.engine.clock.after(GRACE_TIMEOUTS * rule.handlerTimeout, () =>
        outgoing.destroy(),
      )
    })
    outgoing.once('close', () => {
      cancel()
      if (isClaimed) return
      if (rest.length === 0 || job.isOver)
        return job.stoppedShort(outgoing.writableEnded ? outgoing.statusCode : 500)
      mount.background.runInAsyncScope(() => this.#start(job, rest))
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

/** True if the cache may send a copy of this request through the app. */
export function mayReplay(ctx: RequestContext): boolean {
  if ((ctx.body && !ctx.body.bytes) || ctx.exchange.canReplay?.() === false) return false
  if (refreshesInForeground(ctx.rule)) return false
  return ctx.rule.refresh === 'background' || !hasSpentCookie(ctx)
}

export const refreshesInForeground = ({ refresh }: Rule) =>
  refresh ? refresh === 'foreground' : isOnLambda()

/**
 * True if a layer before the cache is replacing a cookie that the request came with. That may be a
 * single-use token, and many apps take its second use for theft and sign the user out.
 */
function hasSpentCookie({ rule, exchange }: RequestContext): boolean {
  const { cookie } = unwatchedHeaders(exchange.incoming)
  if (cookie === undefined) return false
  const lines = [exchange.head.get('set-cookie') ?? []].flat()
  const given = [
    ...lines.map((line) => cookieIn(String(line))).map(decoded),
    ...pendingCookiesOf(exchange.response),
  ]
  if (given.length === 0) return false
  const sent = new Map(
    cookiesIn(cookie)
      .map(decoded)
      .map(({ name, value }) => [name, value]),
  )
  return given.some(
    ({ name, value }) =>
      sent.has(name) && sent.get(name) !== value && !rule.isIgnoredCookie?.(name),
  )
}

function decoded({ name, value = '' }: Cookie): Cookie {
  try {
    return { name, value: decodeURIComponent(value) }
  } catch {
    return { name, value }
  }
}
