import zlib from 'node:zlib'
import { type Coding, negotiate } from '../http/encoding.js'
import { type Check, invalid, listOf } from '../options/check.js'

const ALL: readonly Coding[] = ['br', 'zstd', 'gzip']
const MAX_REMEMBERED = 256

/** The content codings that a rule offers. */
export class Codings {
  readonly offered: readonly Coding[]
  /** Results by `Accept-Encoding` value. Few distinct values occur, so hits rarely parse one. */
  readonly #chosen = new Map<string, Coding | null>()

  constructor(wanted = ALL) {
    this.offered = wanted.filter((coding) => coding !== 'zstd' || 'zstdCompress' in zlib)
  }

  choose(accept: string): Coding | undefined {
    let chosen = this.#chosen.get(accept)
    if (chosen === undefined) {
      chosen = negotiate(accept, this.offered) ?? null
      if (this.#chosen.size >= MAX_REMEMBERED) this.#chosen.clear()
      if (accept.length <= 256) this.#chosen.set(accept, chosen)
    }
    return chosen ?? undefined
  }
}

const coding: Check<Coding> = (value, name) => {
  if (ALL.includes(value as Coding)) return value as Coding
  throw invalid(name, value, `Use one of ${ALL.join(', ')}.`)
}

export const codings: Check<Codings> = (value, name) => {
  if (typeof value === 'boolean') return new Codings(value ? ALL : [])
  return new Codings(listOf(coding, "['br', 'gzip'], or false")(value, name))
}
