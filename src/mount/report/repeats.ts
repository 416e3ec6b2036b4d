import { quickHash } from '../../entry/digest.js'

/** How an answer compares with the earlier ones for its URL. */
export type Repeat =
  /** Its caller got the same last time. */
  | 'own'
  /** The caller before got the same. */
  | 'other'
  | 'new'

const SLOTS = 2 ** 14
const [ID, ANSWER, CALLER, HIDDEN_AT, ANSWERED_AT, WIDTH] = [0, 1, 2, 3, 4, 5]
/** Values of `HIDDEN_AT` besides a position of the invalidation log. */
const [FOUND, LOST] = [-1, -2]

/** The hash of an anonymous caller, and of any caller who shares the entry with all others. */
export const ANYONE = 0

/**
 * The last answer for each URL, and for each URL and caller. It holds nothing but hashes, in a table
 * of fixed size. An answer that has lost its slot counts as new, so repeats are never overstated.
 */
export class Repeats {
  readonly #table = new Int32Array(SLOTS * WIDTH)
  /** After `note`, the caller that the answer was compared with. */
  previousCaller = ANYONE
  /**
   * After `note`, true if the caller before got something else, and no write explains that. Either
   * none came between, or this caller got the same as before, or it has found what the other did not
   * find although that existed.
   */
  differsByCaller = false

  note(url: number, caller: number, answer: string, isFound: boolean, position: number): Repeat {
    const table = this.#table
    const digest = quickHash(answer) | 0
    const id = Math.imul(url ^ caller, 0x9e3779b1) ^ (caller >>> 16)
    const [any, own] = [(url & (SLOTS - 1)) * WIDTH, (id >>> 18) * WIDTH]
    const isKnown = table[any + ID] === url
    const isLikeLast = isKnown && table[any + ANSWER] === digest
    const isLikeOwn = table[own + ID] === id && table[own + ANSWER] === digest
    this.previousCaller = isKnown ? (table[any + CALLER] as number) : caller
    const hiddenAt = isKnown ? table[any + HIDDEN_AT] : undefined
    const now = position & 0x7fffffff
    const wasHidden = isFound && (hiddenAt === LOST || hiddenAt === now)
    table[any + HIDDEN_AT] = isFound ? FOUND : hiddenAt === FOUND || hiddenAt === LOST ? LOST : now
    const isUnexplained = table[any + ANSWERED_AT] === now || isLikeOwn || wasHidden
    this.differsByCaller = this.previousCaller !== caller && !isLikeLast && isUnexplained
    table[any + ANSWERED_AT] = now
    table[own + ID] = id
    table[any + ID] = url
    table[own + ANSWER] = table[any + ANSWER] = digest
    table[any + CALLER] = caller
    return isLikeOwn ? 'own' : isLikeLast ? 'other' : 'new'
  }
}
