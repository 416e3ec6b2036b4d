import { defineAccessor } from '../../wire/accessor.js'
import { dataOf, isObject, type WithSession } from '../../wire/session-data.js'

// A shorter text is likely to be in a page by chance.
const SHORTEST_SECRET = 10

function contentOf(session: unknown): string | undefined {
  if (!isObject(session)) return undefined
  return JSON.stringify([session.id, session.sessionId, dataOf(session)], (_, value: unknown) =>
    typeof value === 'bigint' ? String(value) : value,
  )
}

/** cookie-session has getters that tell whether it holds anything. */
const isData = (session: object, name: string | symbol) =>
  name === 'isPopulated' ||
  name === 'length' ||
  (name !== 'cookie' && Object.prototype.propertyIsEnumerable.call(session, name))

/**
 * Notices a run that writes to `req.session`. Such a run did something, such as a logout, that a hit
 * would not do again. No header shows it, because a session that exists needs no new cookie. A write
 * counts even if it changes nothing, since it would change the next caller's session.
 */
export class SessionWatch {
  readonly #request: WithSession
  #before: string | undefined
  #written = false
  /** Undefined until reads are counted. */
  #read: boolean | undefined
  #unwatch: (() => void) | undefined

  /** Without `mayHaveSession`, no caller who could be given the response has a session. */
  constructor(request: unknown, mayHaveSession: boolean) {
    this.#request = request as WithSession
    this.#before = this.#content()
    if (mayHaveSession) this.#watch()
  }

  get changed(): boolean {
    return this.#written || (this.#before !== undefined && this.#before !== this.#content())
  }

  /** True if the run has found data in the session, since `countReads`. */
  get wasRead(): boolean {
    return this.#read === true
  }

  /** Does nothing until there is a session, because the library that loads it reads every field. */
  countReads(): void {
    if (this.#before !== undefined) this.#read ??= false
  }

  /** Gives the request its own session back, for the layers that save it. */
  stop(): void {
    this.#unwatch?.()
    this.#unwatch = undefined
  }

  /** True if the body holds a text from the session, such as a CSRF token made on an earlier visit. */
  showsIn(body: Buffer): boolean {
    const content = this.#content()
    if (content === undefined) return false
    let found = false
    JSON.parse(content, (_, value: unknown) => {
      // A path, such as where to return after signing in, is also a link on many pages.
      if (typeof value === 'string' && value.length >= SHORTEST_SECRET && !value.startsWith('/'))
        found ||= body.includes(value)
      return value
    })
    return found
  }

  #content(): string | undefined {
    const read = this.#read
    try {
      return contentOf(this.#request.session)
    } catch {
      // No session library could save this object either.
      return undefined
    } finally {
      // Our own look at the session is not the run's.
      this.#read = read
    }
  }

  #watch(): void {
    const request = this.#request
    const own = Object.getOwnPropertyDescriptor(request, 'session')
    let plain = request.session
    const accessor = own?.get && plain !== undefined ? own : undefined
    let view: { readonly of: object; readonly proxy: object } | undefined
    const get = () => {
      const session: unknown = accessor ? accessor.get?.call(request) : plain
      if (!isObject(session)) return session
      if (view?.of !== session) view = { of: session, proxy: this.#proxyOf(session) }
      return view.proxy
    }
    const set = (given: unknown) => {
      const isLoad = !isObject(plain) && isObject(given)
      const session = view && given === view.proxy ? view.of : given
      accessor?.set?.call(request, session)
      plain = session
      if (isLoad) this.#before = this.#content()
      else this.#written = true
    }
    const getter = defineAccessor(request, 'session', plain !== undefined, { get, set })
    this.#unwatch = () => {
      // A session library may have deleted the property, or put its own in place.
      if (Object.getOwnPropertyDescriptor(request, 'session')?.get !== getter) return
      const data = { value: plain, configurable: true, enumerable: true, writable: true }
      if (plain === undefined) delete request.session
      else Object.defineProperty(request, 'session', accessor ?? data)
    }
  }

  #proxyOf(session: object): object {
    // Session libraries keep the cookie and their own bookkeeping on the session too.
    const note = (name: string | symbol) => {
      if (this.#unwatch && typeof name === 'string' && name !== 'cookie') this.#written = true
    }
    return new Proxy(session, {
      get: (target, name, proxy: object) => {
        const value: unknown = Reflect.get(target, name)
        if (this.#read === false && value && isData(target, name)) this.#read = true
        if (typeof value !== 'function' || name === 'constructor') return value
        // The method gets the session itself, because it may have private fields.
        return function (this: unknown, ...args: unknown[]): unknown {
          if (name === 'set' || name === 'delete') note(name)
          return value.apply(this === proxy ? target : this, args) as unknown
        }
      },
      set: (target, name, value) => (note(name), Reflect.set(target, name, value)),
      deleteProperty: (target, name) => (note(name), Reflect.deleteProperty(target, name)),
    })
  }
}
