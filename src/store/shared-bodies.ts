import { ownedCopy } from '../entry/bytes.js'

/** A socket takes a smaller body at once, so no slow client holds on to it. */
const MIN_SHARED_BYTES = 16 * 1024

/**
 * Gives all who read one large entry from a remote tier the same body. A response holds its body
 * until its client has taken it, so slow clients would otherwise cost a copy each. The bodies are
 * held weakly, so this keeps none alive.
 */
export class SharedBodies {
  /** It refers to the memory and not to the `Buffer`, because a range keeps only the memory alive. */
  readonly #inUse = new Map<string, WeakRef<ArrayBufferLike>>()
  readonly #collected = new FinalizationRegistry<string>((name) => {
    if (!this.#inUse.get(name)?.deref()) this.#inUse.delete(name)
  })

  /** Returns a buffer equal to `bytes` that keeps nothing else of the store's reply alive. */
  bodyFor(name: string, bytes: Buffer): Buffer {
    if (bytes.length < MIN_SHARED_BYTES) return ownedCopy([bytes])
    const memory = this.#inUse.get(name)?.deref()
    const known = memory && Buffer.from(memory)
    // The entry may have been replaced, so only the bytes themselves show that the body is the same.
    if (known?.equals(bytes)) return known
    const body = ownedCopy([bytes])
    this.#inUse.set(name, new WeakRef(body.buffer))
    this.#collected.register(body.buffer, name)
    return body
  }
}
