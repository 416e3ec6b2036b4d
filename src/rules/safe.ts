import type { Engine } from '../engine/engine.js'
import { type Check, invalid } from '../options/check.js'
import type { Template } from './template.js'

/** What is known of a request when it has to be told from a write. */
export interface Operation {
  readonly method: string
  /** The URL's query string. */
  readonly query: string
  readonly contentType: string | undefined
  /** What a parser has made of the body, or else its bytes. Undefined if neither is at hand. */
  readonly body: unknown
}

/** An `unknown` operation counts as a write, unless more is known once it has been answered. */
export type OperationKind = 'read' | 'write' | 'neither' | 'unknown'

/** What a rule says about its writes. Whatever is not a template is a function of a request. */
export interface WriteEffects {
  readonly invalidates: readonly (Template | object)[]
  readonly softInvalidates: readonly (Template | object)[]
  readonly handlerTimeout: number
}

/** Tells reads from writes for a protocol that sends both by the same methods. */
export abstract class Classifier {
  readonly classifies = 'operations'
  /** The warning to give when the server says `no-store`. */
  abstract readonly noStoreAdvice: string
  abstract kindOf(operation: Operation): OperationKind
  /** The query string of a read, without the parameters that only repeat what its body says. */
  abstract withoutRepeats(operation: Operation): string
  /** A mount has this rule. The protocol may have ways to write that pass no mount. */
  abstract watchOtherWrites(engine: Engine, rule: WriteEffects): void
  /** True if this whole response shows that the server did not carry the operation out. */
  abstract wasRefused(response: Buffer): boolean
  /** True if the operation may have changed data though its `status` is a 4xx. */
  abstract wroteDespite(kind: OperationKind, status: number, response: Buffer | undefined): boolean
}

export const safe: Check<boolean | Classifier> = (value, option) => {
  if (typeof value === 'boolean' || value instanceof Classifier) return value
  throw invalid(option, value, 'Use true for a POST that only reads.')
}

/** The methods whose requests `safe` can turn into reads. */
export const BODY_METHODS = ['POST', 'QUERY']
