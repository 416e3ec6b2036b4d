import { behindView, labelled, View } from '../host/view.js'
import { Property, watch, type Watcher } from '../host/watch.js'
import type { Read, Reads } from './reads.js'

type Headers = Record<string | symbol, unknown>

// Libraries ask for these to find out what kind of object they were given.
const PROBES = new Set(
  'then length size get set has append keys values entries raw inspect $$typeof'.split(' '),
)

const LOWER_CASE_TOKEN = /^[a-z\d_!#$%&'*+.^`|~-]+$/

const HEADERS = new Property('headers', { isOnEveryMiss: true })
const DISTINCT_HEADERS = new Property('headersDistinct', { isOnEveryMiss: true })

const LABEL = labelled('req.headers, which herdless is watching (use { ...req.headers })')

interface WithHeaders<T> {
  readonly headers: T
}

/** True while it is the cache that reads a request's `headers`. It needs no proxy. */
let isOwnLook = false
/** What a watcher last gave to such a read. */
let lookedAt: unknown

/** The headers themselves, for the cache's own reads. */
export function unwatchedHeaders<T extends object>(request: WithHeaders<T>): T {
  return behindView(ownLookAt(request))
}

function ownLookAt<T>(request: WithHeaders<T>): T {
  isOwnLook = true
  lookedAt = undefined
  try {
    return request.headers
  } finally {
    isOwnLook = false
  }
}

/** Notes the headers that are read by name, in Node's request and in the framework's. */
export function watchHeaders(incoming: object, request: object, reads: Reads): void {
  const watcher = new HeadersWatcher(reads)
  watch(incoming, HEADERS, watcher)
  if ('headersDistinct' in incoming) watch(incoming, DISTINCT_HEADERS, watcher)
  // Fastify's request gives a copy of the headers once a hook or a schema has changed them.
  if (request !== incoming) watch(request, HEADERS, watcher)
}

/** False if the request's `headers` could not be watched, or other code has redefined it since. */
export function areHeadersWatched(request: unknown): boolean {
  const headers = ownLookAt(request as WithHeaders<object>)
  return (lookedAt !== undefined && headers === lookedAt) || behindView(headers) !== headers
}

/** Puts a proxy round whatever object the property holds, also one that the app assigns later. */
class HeadersWatcher implements Watcher {
  readonly #views: HeadersView[] = []

  constructor(private readonly reads: Reads) {}

  read(headers: unknown): unknown {
    if (this.reads.isStopped || typeof headers !== 'object' || !headers) return headers
    if (isOwnLook) return (lookedAt = behindView(headers))
    for (const { target, proxy } of this.#views)
      if (target === headers || proxy === headers) return proxy
    if (behindView(headers) !== headers) return headers
    const view = new HeadersView(headers as Headers, this.reads)
    // Fastify may make a new copy for each read.
    if (this.#views.push(view) > 4) this.#views.splice(1, 1)
    return view.proxy
  }

  write(headers: unknown): unknown {
    return behindView(headers as object)
  }
}

/**
 * Listing all headers, as loggers and proxies do, says nothing about what the response depends on,
 * and so splits no entry. A listing that skips some headers counts for those that it fetched.
 */
class HeadersView extends View {
  #listing:
    | {
        readonly unfetched: Set<string>
        /** A listing also asks whether each name is enumerable, which looks like `Object.hasOwn`. */
        readonly undescribed: Set<string>
        /** The reads that are taken back if the listing goes on to fetch every header. */
        readonly fetched: Map<string, Read>
      }
    | undefined

  constructor(
    target: Headers,
    private readonly reads: Reads,
  ) {
    super(target, LABEL)
  }

  protected override read(name: string | symbol): unknown {
    const listing = this.#listing
    if (typeof name === 'string' && listing?.unfetched.delete(name)) {
      const read = this.reads.note('header', name)
      if (read) listing.fetched.set(name, read)
      if (listing.unfetched.size === 0) this.reads.noteCopy(new Set(listing.fetched.values()))
    } else this.#note(name)
    return this.target[name]
  }

  override has(label: Headers, name: string | symbol): boolean {
    this.#note(name)
    return super.has(label, name)
  }

  override getOwnPropertyDescriptor(label: Headers, name: string | symbol) {
    const listing = this.#listing
    const isListing =
      typeof name === 'string' &&
      (listing?.undescribed.delete(name) || listing?.unfetched.has(name))
    if (!isListing) this.#note(name)
    return super.getOwnPropertyDescriptor(label, name)
  }

  override ownKeys(): (string | symbol)[] {
    const names = Object.keys(this.target)
    this.#listing = { unfetched: new Set(names), undescribed: new Set(names), fetched: new Map() }
    return super.ownKeys()
  }

  #note(name: string | symbol): void {
    if (typeof name !== 'string') return
    const { target } = this
    const isHeader =
      name in target
        ? Object.hasOwn(target, name)
        : !PROBES.has(name) && LOWER_CASE_TOKEN.test(name)
    if (!isHeader) return
    this.#listing?.fetched.delete(name)
    this.reads.note('header', name)
  }
}
