import type { IncomingMessage } from 'node:http'
import type { Engine } from '../../engine/engine.js'
import type { Stamp } from '../../entry/entry.js'
import type { Patience } from '../../time/deadline.js'
import type { Journey } from './telemetry.js'
import type { Refresh } from '../read/refresh.js'

/** What mounts remember of a request as it passes from one to the next. */
export interface Passage {
  /** How many mounts it has passed. */
  depth: number
  /** When a cache first saw it. Anything that it loaded since may end up in a response. */
  arrival: { readonly engine: Engine; readonly stamp: Stamp } | undefined
  /** The outer mount that is watching for its response. */
  outer: { handOver(): void; readonly journey: Journey } | undefined
  refresh: Refresh | undefined
  /** What it may still spend on waiting for stores. */
  patience: Patience | undefined
}

// A symbol, which no header or URL can set.
const PASSAGE = Symbol('herdless.passage')

type Carrier = { [PASSAGE]?: Passage; raw?: Carrier }

export function passageOf(incoming: IncomingMessage): Passage | undefined {
  return (incoming as Carrier)[PASSAGE]
}

export function ensurePassage(incoming: IncomingMessage): Passage {
  return ((incoming as Carrier)[PASSAGE] ??= {
    depth: 0,
    arrival: undefined,
    outer: undefined,
    refresh: undefined,
    patience: undefined,
  })
}

/** When `engine` first saw the request. A framework's hooks may load data well before the look-up. */
export function arrivalAt(engine: Engine, incoming: IncomingMessage): Stamp {
  const passage = ensurePassage(incoming)
  passage.arrival ??= { engine, stamp: engine.stamp() }
  return passage.arrival.engine === engine ? passage.arrival.stamp : engine.stamp()
}

export function patienceOf(engine: Engine, incoming: IncomingMessage): Patience {
  return (ensurePassage(incoming).patience ??= engine.patience())
}

/** Notes the arrival, once the invalidations that came before it are known here. */
export function arrive(engine: Engine, incoming: IncomingMessage, then: () => void): void {
  const note = () => {
    arrivalAt(engine, incoming)
    then()
  }
  if (engine.isBehind) void engine.catchUp(patienceOf(engine, incoming)).then(note)
  else note()
}

/**
 * Whether a request is a background refresh made by the cache. No client can forge one.
 *
 * @example
 * app.use(rateLimit({ skip: isRefresh }))
 */
export function isRefresh(request: IncomingMessage | { raw: IncomingMessage }): boolean {
  const carrier = request as Carrier
  return (carrier[PASSAGE] ?? carrier.raw?.[PASSAGE])?.refresh !== undefined
}
