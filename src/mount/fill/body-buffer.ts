import { ownedCopy } from '../../entry/bytes.js'
import type { Mount } from '../request/mount.js'

/** Buffers a streamed body, within `limits.bodyBytes` and the mount's `limits.captureBytes`. */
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
    // Every Buffer has a fixed overhead, so merge each run of 1024 chunks.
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
