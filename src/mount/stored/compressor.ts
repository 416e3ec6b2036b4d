import type { Engine } from '../../engine/engine.js'
import { ownedCopy } from '../../entry/bytes.js'
import { BoundedMap } from '../../eviction/bounded-map.js'
import type { Coding, Encoded } from '../../http/encoding.js'
import { compress } from './compress.js'
import type { ResponseEntry } from './response-entry.js'

/**
 * An entry's compressed copies. `null` means compression failed, saved too little or did not fit.
 */
export type EncodedBodies = Partial<Record<Coding, Encoded | Promise<Encoded | undefined> | null>>

const FORM_OVERHEAD = 400
const WORTHWHILE = 0.9
const ASIDE_BYTES = 16 * 2 ** 20

/** Compresses an entry on the first request for each encoding, then reuses the result. */
export class Compressor {
  /** Without L1, entries are decoded on every read, so compressed copies are kept here by id. */
  readonly #aside = new BoundedMap<EncodedBodies>(Infinity, ASIDE_BYTES)

  constructor(private readonly engine: Engine) {}

  /** Returns undefined if the body must be sent uncompressed. The promise never rejects. */
  of(entry: ResponseEntry, coding: Coding): Encoded | Promise<Encoded | undefined> | undefined {
    const derived = (entry.derived ??= this.#aside.get(entry.meta.id) ?? {}) as EncodedBodies
    const known = derived[coding]
    if (known !== undefined) return known ?? undefined

    const made = compress(coding, entry.body)?.then(
      (bytes) => {
        const saves = bytes.length < entry.body.length * WORTHWHILE
        const form = saves ? { coding, body: ownedCopy([bytes]) } : undefined
        // A copy that does not fit is sent to the waiting requests, but never compressed again.
        derived[coding] = form && this.#keep(entry, derived, form) ? form : null
        return form
      },
      (error: unknown) => {
        this.engine.reporter.callbackFailed(`${coding} compression`, error)
        derived[coding] = null
        return undefined
      },
    )
    derived[coding] = made
    if (!this.engine.entries.local && !this.#aside.get(entry.meta.id))
      this.#aside.set(entry.meta.id, derived, FORM_OVERHEAD)
    return made
  }

  #keep(entry: ResponseEntry, derived: EncodedBodies, { body }: Encoded): boolean {
    const bytes = FORM_OVERHEAD + body.length
    return (
      this.engine.entries.local?.grow(entry, bytes) ??
      this.#aside.grow(entry.meta.id, derived, bytes)
    )
  }
}
