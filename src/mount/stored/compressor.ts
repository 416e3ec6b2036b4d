import zlib, { constants } from 'node:zlib'
import type { Engine } from '../../engine/engine.js'
import { ownedCopy } from '../../entry/bytes.js'
import { BoundedMap } from '../../eviction/bounded-map.js'
import type { Coding, Encoded } from '../../http/encoding.js'
import type { ResponseEntry } from './response-entry.js'

/**
 * An entry's compressed copies. `null` means that compression is queued, failed, saved too little or did not fit.
 */
export type EncodedBodies = Partial<Record<Coding, Encoded | Promise<Encoded | undefined> | null>>

const FORM_OVERHEAD = 400
const WORTHWHILE = 0.9
const ASIDE_BYTES = 16 * 2 ** 20

/** Compresses an entry on the first request for each encoding, then reuses the result. */
export class Compressor {
  /** An entry that is not in L1 is decoded on every read, so its copies are kept here by id. */
  readonly #aside = new BoundedMap<EncodedBodies>(Infinity, ASIDE_BYTES)

  constructor(private readonly engine: Engine) {}

  /**
   * Returns undefined if the body must be sent uncompressed. A caller is given a promise only for
   * work that has begun, so that it never waits for other entries. The promise never rejects.
   */
  of(entry: ResponseEntry, coding: Coding): Encoded | Promise<Encoded | undefined> | undefined {
    const derived = (entry.derived ??= this.#aside.get(entry.meta.id) ?? {}) as EncodedBodies
    const known = derived[coding]
    if (known !== undefined) return known ?? undefined

    const isQueued = running >= MAX_RUNNING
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
    derived[coding] = isQueued && made ? null : made
    if (!this.#isInMemory(entry) && !this.#aside.get(entry.meta.id))
      this.#aside.set(entry.meta.id, derived, FORM_OVERHEAD)
    return isQueued ? undefined : made
  }

  #keep(entry: ResponseEntry, derived: EncodedBodies, { body }: Encoded): boolean {
    const bytes = FORM_OVERHEAD + body.length
    const local = this.#isInMemory(entry) ? this.engine.entries.local : undefined
    return local?.grow(entry, bytes) ?? this.#aside.grow(entry.meta.id, derived, bytes)
  }

  #isInMemory(entry: ResponseEntry): boolean {
    const { localKey } = entry
    return (
      localKey !== undefined && this.engine.entries.local?.map.nodeOf(localKey)?.value === entry
    )
  }
}

type Done = (error: Error | null, result: Buffer) => void

// The first client waits for the compression, so these levels favour speed.
const COMPRESSORS: Record<Coding, (body: Buffer, done: Done) => void> = {
  br(body, done) {
    const { BROTLI_PARAM_QUALITY, BROTLI_PARAM_SIZE_HINT } = constants
    const params = { [BROTLI_PARAM_QUALITY]: 5, [BROTLI_PARAM_SIZE_HINT]: body.length }
    zlib.brotliCompress(body, { params }, done)
  },
  gzip: (body, done) => zlib.gzip(body, done),
  zstd: (body, done) =>
    (zlib as unknown as { zstdCompress: typeof zlib.gzip }).zstdCompress(body, done),
}

// Use at most half of libuv's default thread pool, which file I/O and DNS also need.
const MAX_RUNNING = 2
const MAX_QUEUED = 64

let running = 0
const queue: (() => void)[] = []

/** Compresses off the event loop. Undefined if too many are waiting already. */
function compress(coding: Coding, body: Buffer): Promise<Buffer> | undefined {
  if (queue.length >= MAX_QUEUED) return undefined
  const turn =
    running < MAX_RUNNING
      ? Promise.resolve(void running++)
      : new Promise<void>((go) => queue.push(go))
  const work = () =>
    new Promise<Buffer>((resolve, reject) => {
      COMPRESSORS[coding](body, (error, result) => (error ? reject(error) : resolve(result)))
    })
  return turn.then(work).finally(() => {
    const next = queue.shift()
    if (next) next()
    else running--
  })
}
