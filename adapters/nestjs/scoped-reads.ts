import type { IncomingMessage } from 'node:http'
import { ensureNesting, nestingOf } from '../../src/mount/request/nesting.js'
import { watchHeaders } from '../../src/wire/header-reads.js'

/**
 * Nest builds request-scoped providers before it runs guards or interceptors, and those often choose
 * a tenant by a header. So in an app that has them, headers are watched from before that.
 */
export function watchEarly(incoming: IncomingMessage, request: object): void {
  ensureNesting(incoming).headerReads ??= watchHeaders(incoming, request)
}

/** For a handler that has no such provider, or is not cached. */
export function stopWatching(incoming: IncomingMessage): void {
  const nesting = nestingOf(incoming)
  nesting?.headerReads?.stop()
  if (nesting) nesting.headerReads = undefined
}
