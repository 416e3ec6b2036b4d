import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Engine } from '../engine/engine.js'
import { lingerOwners } from '../flight/run-context.js'
import { watchHeaders } from '../observe/headers.js'
import { Reads } from '../observe/reads.js'
import { stateOf } from './request-state.js'

// Where the look-up comes after some of the app's layers, what those read and load can end up in
// the response too. So `enterScope` starts to track the data that they load, and `watchEarly` the
// headers that they read, before the first of those layers runs.

/** Takes the request's read version, and calls `next` in its scope. */
export function enterScope(
  engine: Engine,
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  next: () => void,
): void {
  const behind = stateOf(incoming).catchUp(engine)
  if (behind) void behind.then(() => enter(engine, incoming, outgoing, next))
  else enter(engine, incoming, outgoing, next)
}

function enter(
  engine: Engine,
  incoming: IncomingMessage,
  outgoing: ServerResponse,
  next: () => void,
) {
  const scope = stateOf(incoming).scopeFor(engine)
  // If it is open, an outer mount has made its look-up already.
  if (!scope.isOpen) scope.earlyRequest = incoming
  scope.run(next)
  // A hit closes no scope, and neither does a request that an earlier layer answers.
  if (!scope.isOpen) return
  lingerOwners()
  if (outgoing.writableEnded) scope.close()
  else outgoing.once('finish', () => scope.close())
}

export function watchEarly(incoming: IncomingMessage, request: object): void {
  const state = stateOf(incoming)
  if (!state.earlyReads) watchHeaders(incoming, request, (state.earlyReads = new Reads()))
}

/** For a request that turns out to need no such reads. */
export function stopWatching(incoming: IncomingMessage): void {
  const state = stateOf(incoming)
  if (state.earlyReads) state.earlyReads.isStopped = true
  state.earlyReads = undefined
}
