import type { IncomingMessage } from 'node:http'
import { unwatched } from '../../wire/header-reads.js'
import { watchProperty, watchReads } from '../../wire/property-watch.js'
import { isObject } from '../../wire/session-data.js'
import { USER_FIELDS } from '../../wire/signed-in.js'
import type { RequestContext } from '../request/context.js'
import { isCredential } from '../request/credentials.js'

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
  session(): boolean
}

const ERROR_HANDLER_ARITY = 4

/**
 * Notices middleware between the cache and the handler that found out who the caller is. It may be
 * a guard, and a hit would skip it. Only a run for an anonymous caller shows that it is not one.
 *
 * Express assigns `req.params` each time its router moves on to another layer, so what was read
 * before that was read by middleware. Within a route there is no such sign, so any read counts if
 * the route has middleware.
 */
export class GuardWatch {
  readonly #request: IncomingMessage & { route?: Route }
  readonly #routeBefore: Route | undefined
  readonly #headersBefore: readonly string[]
  /** Where authentication after the cache would leave a user. */
  readonly #emptyFields: [holder: object, name: string][] = []
  #readUser = false
  #readCookies = false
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
    const holders = [incoming, (outgoing as { locals?: unknown }).locals].filter(isObject)
    const fields = holders.flatMap((holder) => USER_FIELDS.map((name) => [holder, name] as const))
    for (const [holder, name] of fields) {
      if (isFilled(holder, name)) watchReads(holder, name, () => (this.#readUser = true))
      else this.#emptyFields.push([holder, name])
    }
    for (const name of ['cookies', 'signedCookies'])
      if (isFilled(incoming, name) && Object.keys(Reflect.get(incoming, name) as object).length > 0)
        watchReads(incoming, name, () => (this.#readCookies = true))
    watchProperty(incoming, 'params', () => this.#nextLayer())
  }

  /** Ask once the handler has answered. The first answer stays, since outer layers read later. */
  get foundGuard(): boolean {
    return (this.#verdict ??= this.#routeHasMiddleware() && (this.#identified() || this.#cookies()))
  }

  #nextLayer(): void {
    if (this.#verdict !== undefined) return
    if (this.#identified()) this.#verdict = true
    this.#readCookies = false
    this.#cookiesWereParsed = this.#headersRead().includes('cookie')
  }

  #identified(): boolean {
    const { rule } = this.ctx
    return (
      this.#readUser ||
      this.reads.session() ||
      this.#emptyFields.some(([holder, name]) => isFilled(holder, name)) ||
      this.#headersRead().some((name) => name !== 'cookie' && isCredential(rule, name))
    )
  }

  #cookies(): boolean {
    return this.#readCookies || (!this.#cookiesWereParsed && this.#headersRead().includes('cookie'))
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
