import type { IncomingMessage } from 'node:http'
import { unwatched } from '../../wire/header-reads.js'
import { watchProperty, watchReads } from '../../wire/property-watch.js'
import { isObject } from '../../wire/session-data.js'
import { USER_FIELDS } from '../../wire/signed-in.js'
import type { RequestContext } from '../request/context.js'
import { isCredential } from '../request/credentials.js'
import type { SessionWatch } from './session-watch.js'

/** What Express keeps of a route, in versions 4 and 5. */
interface Route {
  readonly stack?: readonly {
    readonly name: string
    readonly method?: string | undefined
    readonly handle: { readonly length: number }
  }[]
}

/** What the run has read so far, as its other watchers saw it. */
interface Reads {
  headers(): readonly string[]
  readonly session: Pick<SessionWatch, 'wasRead' | 'countReads'>
}

const ERROR_HANDLER_ARITY = 4

/** Names under which sign-in libraries and apps keep their result, such as `req.oidc`. */
const IDENTITY =
  /user(?!.?agent)|auth(?!ors?$)|oidc|account|principal|claims|identity|member|viewer|admin|role|permission|logged|signed.?in|jwt|^(?:access|id)?_?token$/i

/**
 * Notices middleware between the cache and the handler that found out who the caller is. It may be
 * a guard, and a hit would skip it. Only a run for an anonymous caller shows that it is not one.
 *
 * Express assigns `req.params` each time its router moves on to another layer, and `req.route` again
 * after the callbacks of `app.param`. So what was read before either was read by middleware. Within
 * a route there is no such sign, so any read counts if the route has middleware.
 */
export class GuardWatch {
  readonly #request: IncomingMessage & { route?: Route }
  readonly #routeBefore: Route | undefined
  readonly #headersBefore: readonly string[]
  /** Where authentication after the cache would leave a user. */
  readonly #emptyFields: [holder: object, name: string][] = []
  readonly #unwatchedJars = new Set(['cookies', 'signedCookies'])
  #wasRead = false
  readonly #noteRead = () => void (this.#wasRead = true)
  /** A parser or a session store reads the cookies of everyone, so those reads prove nothing. */
  #cookiesWereParsed = false
  #verdict: boolean | undefined

  constructor(
    private readonly ctx: RequestContext,
    private readonly reads: Reads,
  ) {
    const { incoming, outgoing } = ctx.exchange
    this.#request = incoming
    this.#routeBefore = this.#request.route
    this.#headersBefore = reads.headers()
    for (const holder of [incoming, (outgoing as { locals?: unknown }).locals].filter(isObject))
      this.#watchUserIn(holder)
    this.#watchLoaded()
    watchProperty(incoming, 'params', () => this.#nextLayer(false))
    let route = this.#routeBefore
    watchProperty(incoming, 'route', (next) => {
      if (next === route) this.#nextLayer(true)
      route = next as Route
    })
  }

  get foundGuard(): boolean {
    this.stop()
    return this.#verdict === true
  }

  /** Call this once the handler has answered, so that what outer layers read later is not counted. */
  stop(): void {
    this.#verdict ??= this.#routeHasMiddleware() && (this.#identified() || this.#readCookieHeader())
  }

  #watchUserIn(holder: Record<string, unknown>): void {
    // Passport gives every request methods and private fields, whether or not it has a user.
    const isMethod = (name: string) =>
      typeof Object.getOwnPropertyDescriptor(holder, name)?.value === 'function'
    const others = Object.keys(holder).filter(
      (name) => IDENTITY.test(name) && !name.startsWith('_') && !isMethod(name),
    )
    for (const name of new Set([...USER_FIELDS, ...others])) {
      if (isFilled(holder, name)) watchReads(holder, name, this.#noteRead)
      else this.#emptyFields.push([holder, name])
    }
  }

  /** Begins to watch the cookies and the session, once the layers that load them are done. */
  #watchLoaded(): void {
    this.reads.session.countReads()
    for (const field of this.#unwatchedJars) {
      const jar: unknown = isFilled(this.#request, field) && Reflect.get(this.#request, field)
      if (!isObject(jar)) continue
      this.#unwatchedJars.delete(field)
      for (const name of Object.keys(jar))
        if (!this.ctx.rule.isIgnoredCookie?.(name)) watchReads(jar, name, this.#noteRead)
    }
  }

  #nextLayer(wasOnRoute: boolean): void {
    if (this.#verdict !== undefined) return
    if (this.#identified() || (wasOnRoute && this.#readCookieHeader())) this.#verdict = true
    this.#watchLoaded()
    this.#cookiesWereParsed = this.#headersRead().includes('cookie')
  }

  #identified(): boolean {
    const { rule } = this.ctx
    return (
      this.#wasRead ||
      this.reads.session.wasRead ||
      this.#emptyFields.some(([holder, name]) => isFilled(holder, name)) ||
      this.#headersRead().some((name) => name !== 'cookie' && isCredential(rule, name))
    )
  }

  #readCookieHeader(): boolean {
    return !this.#cookiesWereParsed && this.#headersRead().includes('cookie')
  }

  /** The headers that the request has, and that were read after the cache. */
  #headersRead(): string[] {
    const sent = unwatched(this.#request.headers)
    return this.reads.headers().filter((name) => sent[name] && !this.#headersBefore.includes(name))
  }

  #routeHasMiddleware(): boolean {
    const { route, method = '' } = this.#request
    if (!Array.isArray(route?.stack)) return false
    const layers = (route.stack as NonNullable<Route['stack']>).filter(
      (layer) =>
        (!layer.method || layer.method === method.toLowerCase()) &&
        layer.handle.length !== ERROR_HANDLER_ARITY,
    )
    const own = layers.findLastIndex(({ name }) => name === 'herdless')
    // The cache is on this route but wrapped in another function, so its position is unknown.
    if (own < 0 && route === this.#routeBefore) return false
    return layers.length - (own + 1) > 1
  }
}

function isFilled(holder: object, name: string): boolean {
  try {
    return Boolean(Reflect.get(holder, name))
  } catch {
    // The app's getter threw, which must not fail the request from here.
    return true
  }
}
