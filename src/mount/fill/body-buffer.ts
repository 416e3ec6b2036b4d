import { ownedCopy } from '../../entry/bytes.js'
import type { Mount } from '../request/mount.js'

/** The copy of a streamed body, within the limit for one body and the limit for all. */
export class BodyBuffer {
  #chunks: Buffer[] = []
  #merged = 0
  #bytes = 0

  constructor(private readonly mount: Mount) {}

  add(chunk: Buffer): 'too-large' | 'capture-limit' | undefined {
    const { limits } = this.mount
    if (this.#bytes + chunk.length > limits.bodyBytes) return 'too-large'
    if (this.mount.capturedBytes + chunk.length > limits.captureBytes) return 'capture-limit'
    if (chunk.length === 0) return undefined
    this.#chunks.push(chunk)
    this.#bytes += chunk.length
    this.mount.capturedBytes += chunk.length
    // Each chunk costs more than its bytes, so tiny ones are merged as they come.
    if (this.#chunks.length - this.#merged >= 1024) {
      this.#chunks.push(ownedCopy(this.#chunks.splice(this.#merged++)))
    }
    return undefined
  }

  take(): Buffer {
    const body = ownedCopy(this.#chunks)
    this.drop()
    return body
  }

  drop(): void {
    this.mount.capturedBytes -= this.#bytes
    this.#chunks = []
    this.#merged = this.#bytes = 0
  }
}
