import type { Engine } from '../../engine/engine.js'
import { ownedCopy } from '../../entry/bytes.js'
import { BoundedMap } from '../../eviction/bounded-map.js'
import type { Coding, Encoded } from '../../http/encoding.js'
import { compress } from './compress.js'
import type { ResponseEntry } from './response-entry.js'

/** `null`: it was tried, and saved too little. */
export type EncodedBodies = Partial<Record<Coding, Encoded | Promise<Encoded | undefined> | null>>

const FORM_OVERHEAD = 400
const WORTHWHILE = 0.9
const ASIDE_BYTES = 16 * 2 ** 20

/** Makes each encoding of an entry once, when a client first asks for it. */
export class Compressor {
  /** With no near tier an entry is read anew each time, so its forms are kept by its id. */
  readonly #aside = new BoundedMap<EncodedBodies>(Infinity, ASIDE_BYTES)

  constructor(private readonly engine: Engine) {}

  /** Undefined where the plain body must do. The promise never rejects. */
  of(entry: ResponseEntry, coding: Coding): Encoded | Promise<Encoded | undefined> | undefined {
    const derived = (entry.derived ??= this.#aside.get(entry.meta.id) ?? {}) as EncodedBodies
    const known = derived[coding]
    if (known !== undefined) return known ?? undefined

    const made = compress(coding, entry.body)?.then(
      (bytes) => {
        const saves = bytes.length < entry.body.length * WORTHWHILE
        const form = saves ? { coding, body: ownedCopy([bytes]) } : undefined
        // What has no room is still sent to those who waited, but is not made again.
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
