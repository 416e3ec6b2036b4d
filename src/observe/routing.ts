import { Property, watch } from '../host/watch.js'

type Reader = (request: object, ...rest: unknown[]) => unknown

const HEADERS = new Property('headers')
const DISTINCT_HEADERS = new Property('headersDistinct')
const RAW_HEADERS = new Property('rawHeaders')

// A client may be able to choose the name that a function looks up.
const MAX_NAMES = 32

// The host is a part of the URL, which every cache has in its key.
const HEADER_NAME = /^(?!host$)[a-z\d_!#$%&'+.^`|~-]+$/

/** The request headers by which an app's router chooses between routes. */
export class RoutingHeaders {
  /** It is undefined while there are none, and a new list after each addition. */
  names: readonly string[] | undefined

  constructor(private readonly warn: (message: string) => void) {}

  add(name: string): void {
    const { names = [] } = this
    if (names.includes('*') || names.some((one) => one.toLowerCase() === name.toLowerCase())) return
    if (names.length < MAX_NAMES) this.names = [...names, name]
    else this.addUnknown(`the router reads over ${MAX_NAMES} headers`, 'Read fewer.')
  }

  /** Any header may have chosen the route, so no cache downstream may reuse a response. */
  addUnknown(cause: string, fix: string): void {
    if (this.names?.includes('*')) return
    this.names = ['*']
    this.warn(`responses have Vary: *, so browsers and CDNs reuse none, because ${cause}. ${fix}`)
  }

  /**
   * Replaces a function that the router calls with each request by one that notes the headers it
   * reads. If it declares a third parameter, that is a callback, and it reads until it calls that.
   */
  follow(holder: object, method: string, title: string): void {
    const read = Reflect.get(holder, method) as Reader
    const known = followers.get(holder)
    if (known) return void known.push(new WeakRef(this))
    // One object may serve many apps, as in a test suite, and is wrapped only once.
    followers.set(holder, [new WeakRef(this)])
    const note = (name: string | undefined) => {
      for (const ref of followers.get(holder) ?? []) {
        if (name !== undefined) ref.deref()?.add(name)
        else ref.deref()?.addUnknown(`${title} goes through all headers`, 'Read each by its name.')
      }
    }
    function watched(this: unknown, request: object, ...rest: unknown[]) {
      const stop = noteReads(request, note)
      const done = rest[1] as ((...args: unknown[]) => unknown) | undefined
      const isAsync = read.length === 3 && typeof done === 'function'
      if (isAsync) rest[1] = (...args: unknown[]) => (stop(), done(...args))
      try {
        return read.call(this, request, ...rest)
      } finally {
        if (!isAsync) stop()
      }
    }
    Object.defineProperty(watched, 'length', { value: read.length })
    if (!Reflect.set(holder, method, watched)) {
      followers.delete(holder)
      this.addUnknown(`${title} is frozen, and cannot be watched`, 'Pass a copy of it.')
    }
  }
}

const followers = new WeakMap<object, WeakRef<RoutingHeaders>[]>()

/** Calls `note` with each name that is read, or with undefined for a listing, until it is stopped. */
function noteReads(request: object, note: (name: string | undefined) => void): () => void {
  let isStopped = false
  const noteName = (headers: object, name: string | symbol) => {
    if (isStopped || typeof name !== 'string') return
    if (HEADER_NAME.test(name) && (Object.hasOwn(headers, name) || !(name in headers))) note(name)
  }
  const traps: ProxyHandler<Record<string | symbol, unknown>> = {
    get: (headers, name) => (noteName(headers, name), headers[name]),
    has: (headers, name) => (noteName(headers, name), name in headers),
    set: (headers, name, value) => Reflect.set(headers, name, value),
    getOwnPropertyDescriptor: (headers, name) => (
      noteName(headers, name),
      Reflect.getOwnPropertyDescriptor(headers, name)
    ),
    ownKeys: (headers) => (isStopped || note(undefined), Reflect.ownKeys(headers)),
  }
  const byName = { read: (all: unknown) => (isStopped || !all ? all : new Proxy(all, traps)) }
  const listed = { read: (lines: unknown) => (isStopped || note(undefined), lines) }
  // Node builds both objects from the raw lines on their first use, which must not count as a read.
  void ['headers', 'headersDistinct'].map((name): unknown => Reflect.get(request, name))
  const watches = [
    watch(request, HEADERS, byName),
    watch(request, DISTINCT_HEADERS, byName),
    watch(request, RAW_HEADERS, listed),
  ]
  return () => {
    isStopped = true
    for (const one of watches) one?.stop()
  }
}
