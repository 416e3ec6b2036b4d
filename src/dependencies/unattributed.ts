import type { Dependency, Dependent } from './dependency.js'

const KEPT = 4096

/**
 * The latest dependencies whose run is not known. Every run that they may belong to takes them all,
 * which costs some hits but never leaves an entry without a tag.
 */
export class Unattributed implements Dependent {
  /** How many there have been. */
  count = 0
  readonly #ring: Dependency[] = []

  /** True if the earliest ones have been forgotten. */
  get hasOverflowed(): boolean {
    return this.count > KEPT
  }

  add(dependency: Dependency): void {
    this.#ring[this.count++ % KEPT] = dependency
  }

  /** Returns those that came after the first `seen`, or undefined if some are forgotten. */
  after(seen: number): Dependency[] | undefined {
    const length = this.count - seen
    if (length > KEPT) return undefined
    return Array.from({ length }, (_, index) => this.#ring[(seen + index) % KEPT] as Dependency)
  }
}
