import type { IncomingHttpHeaders } from 'node:http'
import { PARAMS, ROUTE, type RoutedRequest, routeHasMiddleware } from '../host/express.js'
import { isObject } from '../host/sessions.js'
import { propertyNamed, watch } from '../host/watch.js'
import type { Rule } from '../rules/rule.js'
import { unwatchedHeaders } from './headers.js'
import { type Caller, isCredential, NAMES_A_USER, USER_FIELDS } from './identity.js'
import type { InputKind, Read, Reads } from './reads.js'
import type { SessionWatch } from './session.js'

/** What comes after a mount, and so what a hit skips. */
export type Following =
  /** A stack of middleware, which the mount has joined or is on a route of. */
  | 'stack'
  | 'route'
  /** A whole app, behind the front mount. */
  | 'app'
  /** The handler alone, since the framework has run its guards. */
  | 'handler'
  /** Hooks that cannot be told from the handler. */
  | 'hooks'

type LastLayer = 'middleware' | 'handler' | 'unknown' | 'trusted'

/**
 * Notices code after the cache that found out who the caller is. It may be a guard, and a hit would
 * skip it. Only a run for an anonymous caller shows that it is not one.
 *
 * Express shows when it moves on to another layer, so what was read before that was read by
 * middleware. Within a route there is no such sign, so any read counts if the route has middleware.
 */
export class GuardWatch {
  readonly #request: RoutedRequest
  readonly #following: Following
  readonly #routeAtMount: unknown
  /** Where authentication after the cache would leave a user. */
  readonly #emptyFields: [holder: object, name: string][] = []
  readonly #unwatchedJars = new Set(['cookies', 'signedCookies'])
  /** The layers that were callbacks of `app.param`. */
  readonly #paramLayers: number[] = []
  readonly #firstLayer: number
  /** The last layer that was a route. */
  #routeLayer: number | undefined
  #verdict: 'seen' | 'clean' | 'blind' | undefined
  /** Settled with the verdict: a route's handler did what would make any other layer a guard. */
  handlerSawCaller = false

  constructor(
    private readonly rule: Rule,
    caller: Caller & { followedBy(): Following },
    /** The headers as they reached the cache. */
    private readonly arrived: IncomingHttpHeaders,
    private readonly reads: Reads,
    private readonly session: SessionWatch,
  ) {
    const { incoming, request, response } = caller
    const following = (this.#following = caller.followedBy())
    this.#request = incoming
    this.#firstLayer = ++reads.layer
    const holders = [incoming, request, (response as { locals?: unknown }).locals]
    for (const holder of new Set(holders.filter(isObject))) this.#watchUserIn(holder)
    if (following === 'handler' || following === 'hooks') return

    let { route } = this.#request
    if (following === 'route') [this.#routeAtMount, this.#routeLayer] = [route, reads.layer]
    this.#watchLoaded()
    watch(incoming, PARAMS, { written: () => this.#nextLayer() })
    watch(incoming, ROUTE, {
      written: (next) => {
        if (next === route) {
          this.#paramLayers.push(reads.layer)
          this.#nextLayer()
          this.#routeLayer = reads.layer
        }
        route = next as typeof route
      },
    })
  }

  /** The first call settles it. Make that when the handler has answered, before anything else reads. */
  verdict(): 'seen' | 'clean' | 'blind' {
    if (this.#verdict) return this.#verdict
    this.#noteFilledFields()
    const last = this.#lastLayer()
    const { list } = this.reads
    const isSeen = list.some((read) => this.#isGuard(read, last))
    const isRoute = last === 'handler' || this.#routeLayer === this.reads.layer
    this.handlerSawCaller = isRoute && list.some((read) => this.#isGuard(read, 'unknown'))
    return (this.#verdict = isSeen ? 'seen' : this.#isBlind() ? 'blind' : 'clean')
  }

  #isBlind(): boolean {
    const following = this.#following
    if (following === 'app') return false
    if (following === 'hooks' || !this.rule.observeHeaders) return true
    // Only Express's router shows its steps.
    return following === 'stack' && this.reads.layer === this.#firstLayer
  }

  /** What the layer that has answered consists of. One that is no route may be a stack of its own. */
  #lastLayer(): LastLayer {
    if (this.#following === 'handler') return 'handler'
    const isRoute = this.#routeLayer === this.reads.layer
    if (isRoute && routeHasMiddleware(this.#request, this.#routeAtMount)) return 'middleware'
    return this.#following === 'app' ? 'trusted' : isRoute ? 'handler' : 'unknown'
  }

  #isGuard({ kind, name, layer }: Read, last: LastLayer): boolean {
    if (layer < this.#firstLayer) return false
    const by = layer === this.reads.layer ? last : 'middleware'
    if (by === 'trusted') return false
    // A proxy passes all headers on, and its upstream says what may be shared.
    if (kind === 'copy' || kind === 'lines') return by === 'middleware' && this.#following !== 'app'
    // A handler may look at a user who is known already. Finding out who that is, is a check.
    if (kind !== 'header') return by !== 'handler' || kind === 'sign-in'
    // `shared` is the rule's word for what its own handler does with a credential.
    if (by === 'handler' && this.rule.shared) return false
    if (!this.arrived[name] && !unwatchedHeaders(this.#request)[name]) return false
    if (name !== 'cookie') return isCredential(this.rule, name)
    // A parser or a session store reads the cookies of everyone, so those reads prove nothing.
    return layer === this.reads.layer ? by === 'middleware' : this.#paramLayers.includes(layer)
  }

  #nextLayer(): void {
    if (this.#verdict !== undefined) return
    this.#noteFilledFields()
    this.reads.layer++
    this.#watchLoaded()
  }

  #noteFilledFields(): void {
    for (const [holder, name] of this.#emptyFields)
      if (isFilled(holder, name)) this.reads.note('sign-in', name)
  }

  #watchUserIn(holder: Record<string, unknown>): void {
    // Passport gives every request methods and private fields, whether or not it has a user.
    const isMethod = (name: string) =>
      typeof Object.getOwnPropertyDescriptor(holder, name)?.value === 'function'
    const others = Object.keys(holder).filter(
      (name) => NAMES_A_USER.test(name) && !name.startsWith('_') && !isMethod(name),
    )
    for (const name of new Set([...USER_FIELDS, ...others])) {
      if (!isFilled(holder, name)) this.#emptyFields.push([holder, name])
      else if (this.#following !== 'handler') this.#watchReads(holder, 'identity', name)
    }
  }

  /** Begins to watch the cookies and the session, once the layers that load them are done. */
  #watchLoaded(): void {
    this.session.countReads()
    for (const field of this.#unwatchedJars) {
      const jar: unknown = isFilled(this.#request, field) && Reflect.get(this.#request, field)
      if (!isObject(jar)) continue
      this.#unwatchedJars.delete(field)
      for (const name of Object.keys(jar))
        if (!this.rule.isIgnoredCookie?.(name)) this.#watchReads(jar, 'cookie', name)
    }
  }

  #watchReads(holder: object, kind: InputKind, name: string): void {
    watch(holder, propertyNamed(name), { read: (value) => (this.reads.note(kind, name), value) })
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
