import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage } from 'node:http'
import { hasEtagSuffix, withoutEtagSuffix } from '../http/encoding.js'
import { unwatched } from './header-reads.js'

const PRECONDITIONS = ['if-match', 'if-none-match'] as const

/** Takes the suffix of our compressed copies off a request's ETags, so that the app sees its own. */
export function restoreEtags(incoming: IncomingMessage): void {
  const headers = unwatched(incoming.headers)
  for (const name of PRECONDITIONS) {
    const value = headers[name]
    if (!hasEtagSuffix(value)) continue
    headers[name] = withoutEtagSuffix(value)
    // Some frameworks build their own headers from these lines.
    const lines = (incoming.rawHeaders as string[] | undefined) ?? []
    for (let at = 1; at < lines.length; at += 2)
      if (lines[at - 1]?.toLowerCase() === name) lines[at] = withoutEtagSuffix(lines[at] ?? '')
  }
  // That client holds compressed bytes, which the app cannot continue, so it needs the whole body.
  if (hasEtagSuffix(headers['if-range'])) {
    delete headers['if-range']
    delete headers.range
  }
}

/** A plain GET or HEAD keeps its suffix until the look-up, because a 304 must repeat it. */
export function restoreEtagsEarly(incoming: IncomingMessage): void {
  const isRead = incoming.method === 'GET' || incoming.method === 'HEAD'
  if (!isRead || incoming.headers['if-match'] !== undefined) restoreEtags(incoming)
}

let subscribed = false

/**
 * A write's precondition may be checked before the cache, or on a route that has no cache. So the
 * suffix comes off as soon as any HTTP/1 server in this process has parsed the request.
 */
export function restoreEtagsOnArrival(): void {
  if (subscribed) return
  subscribed = true
  subscribe('http.server.request.start', (message) =>
    restoreEtagsEarly((message as { request: IncomingMessage }).request),
  )
}
