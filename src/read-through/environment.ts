import type { Engine } from '../engine/engine.js'
import type { KeyHints } from '../flight/key-hints.js'

/** What the look-ups of one mount, or of one cache's values, have in common. */
export interface Environment {
  readonly engine: Engine
  readonly hints: KeyHints
}
