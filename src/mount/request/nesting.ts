import type { IncomingMessage } from 'node:http'
import type { Engine } from '../../engine/engine.js'
import type { ReadVersion } from '../../entry/entry.js'
import type { Deadline } from '../../time/deadline.js'
import type { RequestTelemetry } from './telemetry.js'
import type { Refresh } from '../read/refresh.js'

/** What mounts remember of a request as it passes from one to the next. */
export interface NestingState {
  /** How many mounts it has passed. */
  depth: number
  /** When a cache first saw it. Anything that it loaded since may end up in a response. */
  arrival: { readonly engine: Engine; readonly stamp: ReadVersion } | undefined
  /** The outer mount that is watching for its response. */
  outer: { handOver(): void; readonly journey: RequestTelemetry } | undefined
  refresh: Refresh | undefined
  /** What it may still spend on waiting for stores. */
  patience: Deadline | undefined
}

// A symbol, which no header or URL can set.
const PASSAGE = Symbol('herdless.passage')

type WithNesting = { [PASSAGE]?: NestingState; raw?: WithNesting }

export function nestingOf(incoming: IncomingMessage): NestingState | undefined {
  return (incoming as WithNesting)[PASSAGE]
}

export function ensureNesting(incoming: IncomingMessage): NestingState {
  return ((incoming as WithNesting)[PASSAGE] ??= {
    depth: 0,
    arrival: undefined,
    outer: undefined,
    refresh: undefined,
    patience: undefined,
  })
}

/** When `engine` first saw the request. A framework's hooks may load data well before the look-up. */
export function arrivalAt(engine: Engine, incoming: IncomingMessage): ReadVersion {
  const passage = ensureNesting(incoming)
  passage.arrival ??= { engine, stamp: engine.stamp() }
  return passage.arrival.engine === engine ? passage.arrival.stamp : engine.stamp()
}

export function deadlineOf(engine: Engine, incoming: IncomingMessage): Deadline {
  return (ensureNesting(incoming).patience ??= engine.patience())
}

/** Notes the arrival, once the invalidations that came before it are known here. */
export function arrive(engine: Engine, incoming: IncomingMessage, then: () => void): void {
  const note = () => {
    arrivalAt(engine, incoming)
    then()
  }
  if (engine.isBehind) void engine.catchUp(deadlineOf(engine, incoming)).then(note)
  else note()
}

/**
 * Whether a request is a background refresh made by the cache. No client can forge one.
 *
 * @example
 * app.use(rateLimit({ skip: isRefresh }))
 */
export function isRefresh(request: IncomingMessage | { raw: IncomingMessage }): boolean {
  const carrier = request as WithNesting
  return (carrier[PASSAGE] ?? carrier.raw?.[PASSAGE])?.refresh !== undefined
}
