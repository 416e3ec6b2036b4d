import { dataOf, isObject, SESSION, type WithSession } from '../host/sessions.js'
import { type Watch, watch } from '../host/watch.js'
import type { Reads } from './reads.js'

// A shorter text is likely to be in a page by chance.
const SHORTEST_SECRET = 10

function contentOf(session: Record<string, unknown>): string {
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
  #before: string | undefined
  #written = false
  #countsReads = false
  #watch: Watch | undefined
  /** The session that the app was last given, and the proxy that it got for it. */
  #view: { readonly of: object; readonly proxy: object } | undefined

  /** Without `mayHaveSession`, no caller who could be given the response has a session. */
  constructor(
    private readonly request: WithSession,
    private readonly reads: Reads,
    mayHaveSession: boolean,
  ) {
    this.#before = this.#content()
    if (!mayHaveSession) return
    let hasSession = isObject(request.session)
    this.#watch = watch(request, SESSION, {
      read: (session) => {
        if (!isObject(session) || !this.#watch) return session
        if (this.#view?.of !== session) this.#view = { of: session, proxy: this.#proxyOf(session) }
        return this.#view.proxy
      },
      write: (given) => (this.#view && given === this.#view.proxy ? this.#view.of : given),
      written: (session) => {
        if (!hasSession && isObject(session)) this.#before = this.#content()
        else if (this.#watch) this.#written = true
        hasSession = isObject(session)
      },
    })
  }

  get changed(): boolean {
    return this.#written || (this.#before !== undefined && this.#before !== this.#content())
  }

  /** Does nothing until there is a session, because the library that loads it reads every field. */
  countReads(): void {
    this.#countsReads ||= this.#before !== undefined
  }

  /** Gives the request its own session back, for the layers that save it. */
  stop(): void {
    this.#watch?.stop()
    this.#watch = undefined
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
    const counted = this.#countsReads
    // Our own look at the session is not the run's.
    this.#countsReads = false
    try {
      const { session } = this.request
      return isObject(session) ? contentOf(session) : undefined
    } catch {
      // No session library could save this object either.
      return undefined
    } finally {
      this.#countsReads = counted
    }
  }

  #proxyOf(session: object): object {
    // Session libraries keep the cookie and their own bookkeeping on the session too.
    const note = (name: string | symbol) => {
      if (this.#watch && typeof name === 'string' && name !== 'cookie') this.#written = true
    }
    return new Proxy(session, {
      get: (target, name, proxy: object) => {
        const value: unknown = Reflect.get(target, name)
        if (this.#countsReads && value && isData(target, name))
          this.reads.note('session', String(name))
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
