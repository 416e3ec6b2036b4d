import type { IncomingMessage } from 'node:http'
import { stateOf } from '../../src/mount/request-state.js'
import { watchHeaders } from '../../src/observe/headers.js'
import { Reads } from '../../src/observe/reads.js'

/**
 * Nest builds request-scoped providers before it runs guards or interceptors, and those often choose
 * a tenant by a header. So in an app that has them, headers are watched from before that.
 */
export function watchEarly(incoming: IncomingMessage, request: object): void {
  const state = stateOf(incoming)
  if (!state.earlyReads) watchHeaders(incoming, request, (state.earlyReads = new Reads()))
}

/** For a handler that has no such provider, or is not cached. */
export function stopWatching(incoming: IncomingMessage): void {
  const state = stateOf(incoming)
  if (state.earlyReads) state.earlyReads.isStopped = true
  state.earlyReads = undefined
}
