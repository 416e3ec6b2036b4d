/**
 * Where entries are kept: bytes under short keys. The cache does the encoding, the expiry, the
 * invalidation and the timeouts, so a store may lose anything at any time.
 */
export interface Store {
  /** Names the tier in health reports and logs. */
  readonly name: string
  /** The bytes last set under `key`, or undefined. */
  get(key: string): Promise<Uint8Array | undefined>
  /** Keys are at most 64 characters of `A-Z a-z 0-9 _ -`. After `ttlMs` the bytes are of no use. */
  set(key: string, bytes: Uint8Array, ttlMs: number): Promise<void>
  delete(key: string): Promise<void>
  /** Removes this store's entries and nothing else. */
  clear(): Promise<void>
  /** Releases what the store opened. */
  close?(): Promise<void>
}
