import type { Reason } from '../../entry/reasons.js'
import type { ResponseEntry } from '../stored/response-entry.js'
import type { BodyBuffer } from './body-buffer.js'
import type { Cacheability } from './cacheability.js'
import type { EntryBuilder } from './entry-builder.js'
import type { HeaderSnapshot } from './header-snapshot.js'

/** The handler's head has been judged, and has not been sent yet. */
export interface Inspected {
  readonly phase: 'inspected'
  readonly verdict: Cacheability | Reason
  /** The stored entry that the handler confirmed with a 304. */
  readonly renewed: ResponseEntry | undefined
}

/** The response is shareable so far. It is stored once its head is sent and its body is whole. */
export interface Storing {
  readonly phase: 'storing'
  readonly builder: EntryBuilder
  readonly sent: HeaderSnapshot
  /** The handler's status, which a conditional or a range may have replaced in the head. */
  readonly status: number
  /** The `Cache-Status` of caches behind the handler. */
  readonly upstream: string | undefined
  body: Buffer | BodyBuffer
  vary: readonly string[]
  nonces: readonly string[]
  headSent: boolean
}

export type FillState =
  | { readonly phase: 'running' }
  | Inspected
  | Storing
  /** The response was stored or refused. Its bytes may still be on their way to the client. */
  | { readonly phase: 'done' }
  /** An inner mount or a stale copy answers, so nothing more that the handler does matters. */
  | { readonly phase: 'detached' }

export const RUNNING: FillState = { phase: 'running' }
export const DONE: FillState = { phase: 'done' }
export const DETACHED: FillState = { phase: 'detached' }
export const UNINSPECTED: Inspected = { phase: 'inspected', verdict: 'status', renewed: undefined }
