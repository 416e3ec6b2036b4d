import type { IncomingMessage } from 'node:http'
import { stateOf } from '../../src/mount/request-state.js'

/** For a handler that has no such provider, or is not cached. */
export function stopWatching(incoming: IncomingMessage): void {
  const state = stateOf(incoming)
  if (state.earlyReads) state.earlyReads.isStopped = true
  state.earlyReads = undefined
}
