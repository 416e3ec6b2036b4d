import { randomBytes } from 'node:crypto'
import { digest } from '../entry/digest.js'

/** What a function's ids are split by, since others have its name. It can change at a later wrap. */
export interface Claim {
  qualifier: string | undefined
}

interface Holders {
  count: number
  /** The first function with each `author`, among those whose ids are made from the name. */
  readonly byAuthor: Map<string, { readonly fn: WeakRef<object>; readonly claim: Claim }>
}

/** Identifies a function's code in every process. */
export const authorOf = (fn: { readonly name: string }) =>
  digest(`${fn.name} ${Function.prototype.toString.call(fn)}`).slice(0, 12)

const unique = () => randomBytes(9).toString('base64url')

/** The names of one cache's wrapped functions. */
export class Names {
  readonly #holders = new Map<string, Holders>()

  /** Counts one more function with this name, and returns how many had it before. */
  take(name: string): number {
    return this.#holdersOf(name).count++
  }

  /** Keeps the ids of `fn` apart from those of other functions. `onTwin` is told if only chance can. */
  claim(name: string, fn: object, author: string, onTwin: () => void): Claim {
    const { byAuthor } = this.#holdersOf(name)
    const first = byAuthor.get(author)
    if (first?.fn.deref() === fn) return first.claim
    if (first) {
      // These are closures with the same code. Another process could only tell which is which by
      // the order of wrapping, so neither shares its values with other processes.
      if (!first.claim.qualifier?.startsWith('?')) first.claim.qualifier = `?${unique()}`
      onTwin()
      return { qualifier: `?${unique()}` }
    }
    const claim = { qualifier: byAuthor.size === 0 ? undefined : author }
    byAuthor.set(author, { fn: new WeakRef(fn), claim })
    return claim
  }

  #holdersOf(name: string): Holders {
    const holders = this.#holders.get(name) ?? { count: 0, byAuthor: new Map() }
    this.#holders.set(name, holders)
    return holders
  }
}
