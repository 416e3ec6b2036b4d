import { quickHash } from '../entry/digest.js'
import type { MissCause } from '../entry/reasons.js'

export const COLD: MissCause = { kind: 'cold' }
export const EXPIRED: MissCause = { kind: 'expired' }
export const INVALIDATED: MissCause = { kind: 'invalidated' }
export const EVICTED: MissCause = { kind: 'evicted' }
export const VARIANT: MissCause = { kind: 'variant' }
export const ASKED_FOR: MissCause = { kind: 'request' }

const SIZE = 2 ** 14

/**
 * Remembers why entries are gone, so that the next miss can tell. The table has a fixed size. A key
 * has two slots, and if both are taken it replaces another key, whose miss then counts as cold.
 */
export class Departures {
  #table: { hashes: Int32Array; expiries: Float64Array; causes: MissCause[] } | undefined

  note(key: string, cause: MissCause, expiry: number): void {
    const { hashes, expiries, causes } = (this.#table ??= {
      hashes: new Int32Array(SIZE),
      expiries: new Float64Array(SIZE),
      causes: new Array<MissCause>(SIZE).fill(COLD),
    })
    const hash = quickHash(key)
    const first = hash & (SIZE - 1)
    const second = hashes[first ^ 1]
    const slot = hashes[first] !== hash && (second === hash || second === 0) ? first ^ 1 : first
    // A store only tells that an entry is invalid, and this process may already know why.
    if (cause === INVALIDATED && hashes[slot] === hash && causes[slot]?.by !== undefined) return
    hashes[slot] = hash
    expiries[slot] = expiry
    causes[slot] = cause
  }

  /** An entry that was evicted, and would have expired by now anyway, counts as expired. */
  of(key: string, clock: { now(): number }): MissCause | undefined {
    if (!this.#table) return undefined
    const { hashes, expiries, causes } = this.#table
    const hash = quickHash(key)
    const first = hash & (SIZE - 1)
    const slot = hashes[first] === hash ? first : first ^ 1
    const cause = hashes[slot] === hash ? causes[slot] : undefined
    return cause === EVICTED && (expiries[slot] as number) <= clock.now() ? EXPIRED : cause
  }
}
