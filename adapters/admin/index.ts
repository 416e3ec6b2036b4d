import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Cache, engineOf } from '../../src/cache.js'
import { splitTarget } from '../../src/http/target.js'
import { stateOf } from '../../src/mount/request-state.js'
import { operationsOn } from '../../src/operations/operations.js'
import { search, type SearchOptions, type SearchResult } from '../../src/operations/search.js'
import { boolean, type Check, faults, fields, invalid } from '../../src/options/check.js'
import type { InvalidationSource } from '../../src/telemetry/invalidation.js'
import { describe } from '../../src/telemetry/log.js'
import { html, policy } from './assets.js'
import { bears, origins, siteOf, token } from './guard.js'
import { Recorder, type TraceRecorder } from './traces.js'
import { readJson, Refusal, sendJson, sendLines, writeHead } from './wire.js'

export type { EntryInfo } from '../../src/operations/describe.js'
export type { SearchOptions, SearchResult }
export { traceRecorder, type TraceRecorder, type TraceRecorderOptions } from './traces.js'

export interface AdminOptions<Request = IncomingMessage> {
  /** The cache to show and manage. Required. */
  cache: Cache
  /**
   * A secret of at least 16 characters, which callers send as `Authorization: Bearer <token>`.
   * There is no default: `token` or `authorize` is required.
   *
   * Warning: anyone who has the token can read cached content and clear the cache.
   */
  token?: string | undefined
  /**
   * Return `true` to allow a request. If `token` is set too, passing either check is enough. There
   * is no default: `token` or `authorize` is required.
   *
   * Warning: an allowed caller can read cached content and clear the cache.
   */
  authorize?: (request: Request) => boolean | Promise<boolean>
  /**
   * The origins at which browsers open the page, such as `'http://ops.example'`. It is needed only
   * with `authorize`, behind a proxy that serves plain HTTP and replaces `Host`. Default: none.
   */
  origins?: readonly string[]
  /** The result of `traceRecorder()`, which feeds the trace view. Default: none. */
  traces?: TraceRecorder
  /**
   * Shows and searches the content of per-user entries, and of those that may differ by caller.
   * Default: `false`.
   *
   * Warning: everyone with access to the dashboard can then read users' private responses.
   */
  showPrivate?: boolean
}

/** A handler for Express, Fastify or `node:http`. It never rejects. */
export type AdminHandler = (
  request: IncomingMessage | { raw: IncomingMessage },
  response: ServerResponse | { raw: ServerResponse; hijack(): unknown },
) => Promise<void>

const authorize: Check<(request: unknown) => unknown> = (value, name) => {
  if (typeof value === 'function') return value as (request: unknown) => unknown
  throw invalid(name, value, 'Use a function: (req) => req.user?.isAdmin === true.')
}

const traces: Check<Recorder> = (value, name) => {
  if (value instanceof Recorder) return value
  throw invalid(name, value, 'Use the result of traceRecorder().')
}

const checkOptions = fields({
  cache: (value) => value as Cache,
  token,
  authorize,
  origins,
  traces,
  showPrivate: boolean,
})

const BEHIND_PROXY =
  "The page's address is not the Host that reached the app. Have the proxy pass Host on, or give " +
  'admin() that address in `origins`.'

/** Names the caller for the history. A framework's `ip` heeds the proxies that the app trusts. */
function sourceOf(
  { headers, socket }: IncomingMessage,
  { ip }: { ip?: unknown },
): InvalidationSource {
  const client = headers['x-herdless']
  const address = typeof ip === 'string' ? ip : socket.remoteAddress
  const cause = client === 'dashboard' || client === 'command' ? client : 'api'
  return { cause, detail: address && `from ${address.slice(0, 64)}` }
}

/**
 * Creates a handler that serves the dashboard and its API, both on the one path it is mounted at.
 *
 * @example
 * app.all('/_cache', admin({ cache, token: process.env.HERDLESS_TOKEN }))
 */
export function admin<Request = IncomingMessage>(options: AdminOptions<Request>): AdminHandler {
  const {
    cache,
    token,
    authorize,
    origins = [],
    traces,
    showPrivate = false,
  } = checkOptions(options, 'admin()')
  const { reporter } = engineOf(cache, 'admin().cache')
  if (!token && !authorize) {
    throw new TypeError(
      'herdless: admin() needs a token or an authorize function. Is its environment variable set?',
    )
  }
  const verbsFor = (source: InvalidationSource): Record<string, (options: never) => unknown> => ({
    ...operationsOn(cache as Cache, showPrivate, source),
    traces: () => traces?.list() ?? null,
    trace: ({ id }: { id: string }) => traces?.show(id) ?? null,
    'trace-page': (options: object) => traces?.page(options) ?? null,
  })

  async function admit(
    incoming: IncomingMessage,
    request: unknown,
    needsToken = false,
  ): Promise<void> {
    if (token && bears(incoming, token)) return
    if (needsToken && !token) throw new Refusal(403, BEHIND_PROXY)
    try {
      if (!needsToken && (await authorize?.(request)) === true) return
    } catch (error) {
      reporter.callbackFailed('admin().authorize', error)
    }
    if (!token) throw new Refusal(403, 'You may not see this cache.')
    throw new Refusal(401, 'The token is missing or wrong.', {
      'WWW-Authenticate': 'Bearer realm="herdless"',
    })
  }

  async function answer(
    incoming: IncomingMessage,
    outgoing: ServerResponse,
    request: object,
  ): Promise<void> {
    const verb = new URLSearchParams(splitTarget(incoming.url ?? '').query).get('op')
    if (verb === null && (incoming.method === 'GET' || incoming.method === 'HEAD')) {
      // The page needs no token: it contains no data, and must load before it can prompt for one.
      if (!token) await admit(incoming, request)
      return void writeHead(outgoing, 200, 'text/html', { 'Content-Security-Policy': policy }).end(
        html,
      )
    }
    if (incoming.method !== 'POST') throw new Refusal(405, 'Use POST.', { Allow: 'POST' })
    const site = siteOf(incoming, origins)
    if (site === 'other')
      throw new Refusal(403, 'Send the header X-Herdless, and not from another site.')
    await admit(incoming, request, site === 'unproven')
    const verbs = verbsFor(sourceOf(incoming, request))
    const run = verb !== null && Object.hasOwn(verbs, verb) ? verbs[verb] : undefined
    if (!run) throw new Refusal(404, `op is one of ${Object.keys(verbs).join(', ')}.`)
    const result = await run(
      (await readJson(incoming, (request as { body?: unknown }).body)) as never,
    )
    if (verb === 'list') await sendLines(outgoing, result as AsyncIterable<unknown>)
    else sendJson(outgoing, 200, result)
  }

  return async function herdlessAdmin(request, response) {
    if ('hijack' in response) response.hijack()
    const incoming = 'raw' in request ? request.raw : request
    const outgoing = 'raw' in response ? response.raw : response
    // Taken for writes, the page's POSTs would fill the history and purge a CDN every few seconds.
    stateOf(incoming).isSafe = true
    try {
      await answer(incoming, outgoing, request)
    } catch (error) {
      if (outgoing.headersSent) return void outgoing.destroy()
      const { status, headers } =
        error instanceof Refusal
          ? error
          : { status: faults.has(error as object) ? 400 : 503, headers: {} }
      sendJson(outgoing, status, { error: describe(error) }, headers)
    }
  }
}

/**
 * Finds entries by a fuzzy match on their keys and URLs, or by the similarity of their text.
 *
 * @example
 * const { matches } = await searchCache(cache, 'red kettle', { by: 'cosine', threshold: 0.1 })
 */
export async function searchCache(
  cache: Cache,
  query: string,
  options: SearchOptions = {},
): Promise<SearchResult> {
  return search(engineOf(cache, 'the cache'), query, options)
}
