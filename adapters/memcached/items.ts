import { randomBytes } from 'node:crypto'
import type { Connection } from './connection.js'

// Each item starts with 20 bytes: the namespace's generation, which `clear` replaces, the write's
// id, and the number of parts.
const ID_BYTES = 8
const HEADER = 2 * ID_BYTES + 4
// Room left in each item for the key and memcached's own header.
const ITEM_OVERHEAD = 512
const THIRTY_DAYS = 30 * 24 * 3600

/** memcached counts in whole seconds, and reads an expiry of over 30 days as a Unix timestamp. */
function expiryIn(ttlMs: number): number {
  const seconds = Math.ceil(ttlMs / 1000) + 1
  if (seconds <= THIRTY_DAYS) return seconds
  return Math.min(Math.ceil(Date.now() / 1000) + seconds, 2 ** 31 - 1)
}

/**
 * One namespace's entries on one server. memcached cannot list keys or flush only some of them, so
 * each item starts with the namespace's generation id, and `clear` replaces that id.
 */
export class Items {
  readonly #prefix: string
  readonly #partBytes: number

  constructor(
    readonly connection: Connection,
    namespace: string,
    itemBytes: number,
  ) {
    this.#prefix = `herdless:${namespace}:`
    this.#partBytes = itemBytes - ITEM_OVERHEAD - HEADER
  }

  async get(key: string): Promise<Buffer | undefined> {
    const [generation, first] = await Promise.all([this.#read(''), this.#read(`${key}:0`)])
    if (!first || first.length < HEADER || !generation?.equals(first.subarray(0, ID_BYTES)))
      return undefined
    const header = first.subarray(0, HEADER)
    const parts = [first.subarray(HEADER)]
    for (let index = 1; index < header.readUInt32BE(2 * ID_BYTES); index++) {
      const part = await this.#read(`${key}:${index}`)
      // This part was evicted, or belongs to a different write.
      if (!part?.subarray(0, HEADER).equals(header)) return undefined
      parts.push(part.subarray(HEADER))
    }
    return Buffer.concat(parts)
  }

  async set(key: string, bytes: Uint8Array, ttlMs: number): Promise<void> {
    const size = this.#partBytes
    const length = Math.max(1, Math.ceil(bytes.length / size))
    const header = Buffer.concat([await this.#generation(), randomBytes(ID_BYTES)], HEADER)
    header.writeUInt32BE(length, 2 * ID_BYTES)
    const write = (_: unknown, index: number) => {
      const item = Buffer.concat([header, bytes.subarray(index * size, (index + 1) * size)])
      return this.#write('set', `${key}:${index}`, item, expiryIn(ttlMs))
    }
    await Promise.all(Array.from({ length }, write))
  }

  async delete(key: string): Promise<void> {
    await this.connection.send((client) => client.delete(`${this.#prefix}${key}:0`))
  }

  async clear(): Promise<void> {
    await this.#write('set', '', randomBytes(ID_BYTES), 0)
  }

  async #generation(): Promise<Buffer> {
    const known = await this.#read('')
    if (known) return known
    const fresh = randomBytes(ID_BYTES)
    return (await this.#write('add', '', fresh, 0)) ? fresh : ((await this.#read('')) ?? fresh)
  }

  async #read(name: string): Promise<Buffer | null> {
    return (await this.connection.send((client) => client.get(this.#prefix + name))).value
  }

  #write(how: 'set' | 'add', name: string, item: Buffer, expires: number): Promise<boolean> {
    return this.connection.send((client) => client[how](this.#prefix + name, item, { expires }))
  }
}
