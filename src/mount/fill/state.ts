import type { Reason } from '../../entry/reasons.js'
import type { Fields } from '../../http/fields.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import type { Cacheability } from './cacheability.js'
import type { PendingEntry } from './pending-entry.js'

/** The handler's head has been judged, and has not been sent yet. */
export interface Inspected {
  readonly phase: 'inspected'
  readonly verdict: Cacheability | Reason
  /** The headers that are not the handler's. */
  readonly baseline: Fields
  /** The stored entry that the handler confirmed with a 304. */
  readonly renewed: ResponseEntry | undefined
  /** The `Content-Range` of a 206 that holds the whole body, and so is judged as a 200. */
  readonly wholeRange: string | undefined
}

export type FillState =
  | { readonly phase: 'running' }
  | Inspected
  /** The response is shareable so far. It is stored once its head is final and its body is whole. */
  | { readonly phase: 'storing'; readonly pending: PendingEntry }
  /** The body's source failed before the head was sent, so a stale copy can still stand in. */
  | { readonly phase: 'failed' }
  /** The response was stored or refused. Its bytes may still be on their way to the client. */
  | { readonly phase: 'done' }
  /** An inner mount or a stale copy answers, so nothing more that the handler does matters. */
  | { readonly phase: 'detached' }

export const RUNNING: FillState = { phase: 'running' }
export const FAILED: FillState = { phase: 'failed' }
export const DONE: FillState = { phase: 'done' }
export const DETACHED: FillState = { phase: 'detached' }
export const UNINSPECTED: Inspected = {
  phase: 'inspected',
  verdict: 'status',
  baseline: {},
  renewed: undefined,
  wholeRange: undefined,
}
