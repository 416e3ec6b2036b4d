interface Link<Value> {
  readonly key: string
  readonly value: Value
  bytes: number
  older: Link<Value> | undefined
  newer: Link<Value> | undefined
}

/** A map bounded by bytes and by count, which drops what was used longest ago. */
export class Lru<Value> {
  bytes = 0
  /** Hears of every change but `clear`. */
  onChange:
    | ((change: 'added' | 'grown' | 'removed' | 'evicted', value: Value, bytes: number) => void)
    | undefined
  readonly #links = new Map<string, Link<Value>>()
  #oldest: Link<Value> | undefined
  #newest: Link<Value> | undefined
  #cursor: Iterator<Link<Value>, unknown> | undefined

  constructor(
    readonly maxEntries: number,
    readonly maxBytes = Infinity,
  ) {}

  get size(): number {
    return this.#links.size
  }

  get(key: string): Value | undefined {
    const link = this.#links.get(key)
    if (link !== undefined && link !== this.#newest) {
      this.#unlink(link)
      this.#append(link)
    }
    return link?.value
  }

  set(key: string, value: Value, bytes = 0): void {
    this.delete(key)
    if (bytes > this.maxBytes) return
    this.#makeRoom(1, bytes)
    const link = { key, value, bytes, older: undefined, newer: undefined }
    this.#links.set(key, link)
    this.#append(link)
    this.bytes += bytes
    this.onChange?.('added', value, bytes)
  }

  /** Counts more bytes for a value. False if it has gone, or would no longer fit by itself. */
  grow(key: string, value: Value, bytes: number): boolean {
    const link = this.#links.get(key)
    if (link?.value !== value || link.bytes + bytes > this.maxBytes) return false
    this.get(key)
    this.#makeRoom(0, bytes)
    link.bytes += bytes
    this.bytes += bytes
    this.onChange?.('grown', value, bytes)
    return true
  }

  delete(key: string): void {
    const link = this.#links.get(key)
    if (link) this.#drop(link, 'removed')
  }

  clear(): void {
    this.#links.clear()
    this.#oldest = this.#newest = this.#cursor = undefined
    this.bytes = 0
  }

  /** Visits the next few values, going round and round, and drops those not to `keep`. */
  sweep(count: number, keep: (value: Value) => boolean): void {
    for (let left = Math.min(count, this.size); left > 0 && this.size > 0;) {
      const next = (this.#cursor ??= this.#links.values()).next()
      if (next.done) {
        this.#cursor = undefined
        continue
      }
      if (!keep(next.value.value)) this.delete(next.value.key)
      left--
    }
  }

  #makeRoom(count: number, bytes: number): void {
    while (
      this.#oldest &&
      (this.size + count > this.maxEntries || this.bytes + bytes > this.maxBytes)
    ) {
      this.#drop(this.#oldest, 'evicted')
    }
  }

  #drop(link: Link<Value>, why: 'removed' | 'evicted'): void {
    this.#links.delete(link.key)
    this.#unlink(link)
    // Or a dead link in the old generation would keep all that came after it alive.
    link.older = link.newer = undefined
    this.bytes -= link.bytes
    this.onChange?.(why, link.value, link.bytes)
  }

  #append(link: Link<Value>): void {
    link.older = this.#newest
    link.newer = undefined
    if (this.#newest) this.#newest.newer = link
    else this.#oldest = link
    this.#newest = link
  }

  #unlink({ older, newer }: Link<Value>): void {
    if (older) older.newer = newer
    else this.#oldest = newer
    if (newer) newer.older = older
    else this.#newest = older
  }
}
