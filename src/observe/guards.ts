import type { IncomingHttpHeaders } from 'node:http'
import { PARAMS, ROUTE, type RoutedRequest, routeHasMiddleware } from '../host/express.js'
import { isObject } from '../host/sessions.js'
import { Property, watch } from '../host/watch.js'
import type { Rule } from '../rules/rule.js'
import { headersBehindProxy } from './headers.js'
import { type Caller, isCredential, NAMES_A_USER, USER_FIELDS } from './identity.js'
import type { InputKind, Reads } from './reads.js'
import type { SessionWatch } from './session.js'

/**
 * Notices middleware between the cache and the handler that found out who the caller is. It may be
 * a guard, and a hit would skip it. Only a run for an anonymous caller shows that it is not one.
 *
 * Express shows when it moves on to another layer, so what was read before that was read by
 * middleware. Within a route there is no such sign, so any read counts if the route has middleware.
 */
export class GuardWatch {
  readonly #request: RoutedRequest
  readonly #routeAtMount: unknown
  /** Where authentication after the cache would leave a user. */
  readonly #emptyFields: [holder: object, name: string][] = []
  readonly #unwatchedJars = new Set(['cookies', 'signedCookies'])
  /** The layers that were callbacks of `app.param`. */
  readonly #paramLayers: number[] = []
  #verdict: boolean | undefined

  constructor(
    private readonly rule: Rule,
    { incoming, response }: Caller,
    /** The headers as they reached the cache. */
    private readonly arrived: IncomingHttpHeaders,
    private readonly reads: Reads,
    private readonly session: SessionWatch,
  ) {
    this.#request = incoming
    let route = (this.#routeAtMount = this.#request.route)
    reads.layer++
    for (const holder of [incoming, (response as { locals?: unknown }).locals].filter(isObject))
      this.#watchUserIn(holder)
    this.#watchLoaded()
    watch(incoming, PARAMS, { written: () => this.#nextLayer() })
    watch(incoming, ROUTE, {
      written: (next) => {
        if (next === route) this.#paramLayers.push(reads.layer)
        if (next === route) this.#nextLayer()
        route = next as typeof route
      },
    })
  }

  /** The first call settles it. Make that when the handler has answered, before anything else reads. */
  foundGuard(): boolean {
    if (this.#verdict !== undefined) return this.#verdict
    this.#noteFilledFields()
    const { list, layer: last } = this.reads
    const isLastMiddleware = routeHasMiddleware(this.#request, this.#routeAtMount)
    const headers = headersBehindProxy(this.#request.headers)
    return (this.#verdict = list.some(({ kind, name, layer }) => {
      if (layer === 0 || (layer === last && !isLastMiddleware)) return false
      if (kind !== 'header') return true
      if (!this.arrived[name] && !headers[name]) return false
      // A parser or a session store reads the cookies of everyone, so those reads prove nothing.
      if (name === 'cookie') return layer === last || this.#paramLayers.includes(layer)
      return isCredential(this.rule, name)
    }))
  }

  #nextLayer(): void {
    if (this.#verdict !== undefined) return
    this.#noteFilledFields()
    this.reads.layer++
    this.#watchLoaded()
  }

  #noteFilledFields(): void {
    for (const [holder, name] of this.#emptyFields)
      if (isFilled(holder, name)) this.reads.note('identity', name)
  }

  #watchUserIn(holder: Record<string, unknown>): void {
    // Passport gives every request methods and private fields, whether or not it has a user.
    const isMethod = (name: string) =>
      typeof Object.getOwnPropertyDescriptor(holder, name)?.value === 'function'
    const others = Object.keys(holder).filter(
      (name) => NAMES_A_USER.test(name) && !name.startsWith('_') && !isMethod(name),
    )
    for (const name of new Set([...USER_FIELDS, ...others])) {
      if (isFilled(holder, name)) this.#watchReads(holder, 'identity', name)
      else this.#emptyFields.push([holder, name])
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
    watch(holder, new Property(name), { read: (value) => (this.reads.note(kind, name), value) })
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
