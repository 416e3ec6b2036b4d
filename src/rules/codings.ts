import zlib from 'node:zlib'
import { type Coding, negotiate } from '../http/encoding.js'
import { remembered } from '../http/remembered.js'
import { type Check, invalid, listOf } from '../options/check.js'

const ALL: readonly Coding[] = ['br', 'zstd', 'gzip']

/** The content codings that a rule offers. */
export class Codings {
  readonly offered: readonly Coding[]
  readonly #choose = remembered((accept) => negotiate(accept, this.offered) ?? false)

  constructor(wanted = ALL) {
    this.offered = wanted.filter((coding) => coding !== 'zstd' || 'zstdCompress' in zlib)
  }

  choose(accept: string): Coding | undefined {
    return this.#choose(accept) || undefined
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
