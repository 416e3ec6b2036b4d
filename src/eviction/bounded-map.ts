import { Lru } from './lru.js'
import { type EvictionOrder, Slot } from './queue.js'

/** Is notified of changes to a map's slots, and may override the map's eviction order. */
export interface MapObserver<Value> {
  added(slot: Slot<Value>): void
  read(slot: Slot<Value>): void
  removed(slot: Slot<Value>): void
  isInvalid(slot: Slot<Value>): boolean
  victim(): Slot<Value> | undefined
}

type Change = 'added' | 'grown' | 'removed' | 'evicted'

/**
 * A map bounded by total bytes and by entry count. By default it evicts the least recently used.
 */
export class BoundedMap<Value> {
  bytes = 0
  observer: MapObserver<Value> | undefined
  /** Called for every change except `clear`. */
  onChange: ((change: Change, value: Value, bytes: number) => void) | undefined
  readonly #slots = new Map<string, Slot<Value>>()
  #order: EvictionOrder
  #cursor: Iterator<Slot<Value>, unknown> | undefined

  constructor(
    readonly maxEntries: number,
    readonly maxBytes = Infinity,
    private readonly Kind: new () => EvictionOrder = Lru,
  ) {
    this.#order = new Kind()
  }

  get size(): number {
    return this.#slots.size
  }

  get(key: string): Value | undefined {
    const slot = this.#slots.get(key)
    return slot && this.read(slot)
  }

  /** Looks up a slot without counting as a use for eviction. `entries` does not count either. */
  slotOf(key: string): Slot<Value> | undefined {
    return this.#slots.get(key)
  }

  /** Reads a slot's value and counts it as a use. The slot must still be in the map. */
  read(slot: Slot<Value>): Value | undefined {
    if (this.observer?.isInvalid(slot)) return void this.#drop(slot, 'removed')
    this.#order.read(slot)
    this.observer?.read(slot)
    return slot.value
  }

  /** A copy of the keys. V8 makes it in one step, so it is quick even for a large map. */
  keys(): string[] {
    return [...this.#slots.keys()]
  }

  *entries(): Generator<[key: string, value: Value]> {
    for (const { key, value } of this.#slots.values()) yield [key, value]
  }

  set(key: string, value: Value, bytes = 0): void {
    if (bytes > this.maxBytes) return this.delete(key)
    let slot = this.#slots.get(key)
    if (slot) {
      // Reuse the slot, so that the key keeps the eviction rank it has earned.
      this.#uncount(slot, 'removed')
      slot.value = value
      slot.bytes = bytes
      this.#order.read(slot)
    } else {
      this.#makeRoom(1, bytes)
      this.#slots.set(key, (slot = new Slot(key, value, bytes)))
      this.#order.added(slot)
    }
    this.bytes += bytes
    this.observer?.added(slot)
    this.onChange?.('added', value, bytes)
    if (this.bytes > this.maxBytes) this.#makeRoom(0, 0)
  }

  /**
   * Adds `bytes` to a value's recorded size. Returns false if the value is no longer in the map, or
   * would exceed `maxBytes` on its own.
   */
  grow(key: string, value: Value, bytes: number): boolean {
    const slot = this.#slots.get(key)
    if (slot?.value !== value || slot.bytes + bytes > this.maxBytes) return false
    slot.bytes += bytes
    this.bytes += bytes
    this.onChange?.('grown', value, bytes)
    this.#makeRoom(0, 0)
    return slot.queue !== undefined
  }

  delete(key: string): void {
    const slot = this.#slots.get(key)
    if (slot) this.#drop(slot, 'removed')
  }

  clear(): void {
    if (this.observer) for (const slot of this.#slots.values()) this.observer.removed(slot)
    this.#slots.clear()
    this.#order = new this.Kind()
    this.#cursor = undefined
    this.bytes = 0
  }

  /**
   * Visits the next `count` values and drops those that `keep` rejects. Each call resumes where the
   * last one stopped, and wraps around at the end. `keep` is given `now`, to spare it the clock.
   */
  sweep(count: number, keep: (value: Value, now?: number) => boolean, now?: number): void {
    const slots = this.#slots
    for (let left = Math.min(count, slots.size); left > 0 && slots.size > 0;) {
      const { done, value: slot } = (this.#cursor ??= slots.values()).next()
      if (done) {
        this.#cursor = undefined
        continue
      }
      if (!keep(slot.value, now) || this.observer?.isInvalid(slot)) this.#drop(slot, 'removed')
      left--
    }
  }

  #makeRoom(count: number, bytes: number): void {
    while (this.#slots.size + count > this.maxEntries || this.bytes + bytes > this.maxBytes) {
      const slot = this.observer?.victim() ?? (this.#order.victim() as Slot<Value> | undefined)
      if (!slot) return
      this.#drop(slot, 'evicted')
    }
  }

  #drop(slot: Slot<Value>, why: 'removed' | 'evicted'): void {
    this.#slots.delete(slot.key)
    this.#order.removed(slot, why === 'evicted')
    this.#uncount(slot, why)
  }

  #uncount(slot: Slot<Value>, why: 'removed' | 'evicted'): void {
    this.bytes -= slot.bytes
    this.observer?.removed(slot)
    this.onChange?.(why, slot.value, slot.bytes)
  }
}
