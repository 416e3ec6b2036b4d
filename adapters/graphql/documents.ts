import { createHash } from 'node:crypto'
import { Kind, parse } from 'graphql'

/** The operations of a document. It has none if it cannot be parsed. */
export type Operations = readonly { readonly name: string | undefined; readonly type: string }[]

// Clients choose what is remembered here, so all of it is bounded.
const MAX_DOCUMENTS = 5000
const MAX_NAMES_LENGTH = 2048

export const hashOf = (text: string) => createHash('sha256').update(text).digest('hex')

function operationsIn(text: string): Operations {
  try {
    return parse(text, { noLocation: true }).definitions.flatMap((one) =>
      one.kind === Kind.OPERATION_DEFINITION ? { name: one.name?.value, type: one.operation } : [],
    )
  } catch {
    return []
  }
}

/**
 * The documents that were lately seen, by their SHA-256. That spares a hit the parsing, and it is
 * also the id by which a client sends an automatic persisted query.
 */
export class Documents {
  readonly #known = new Map<string, Operations>()

  byHash(hash: string): Operations | undefined {
    const operations = this.#known.get(hash)
    if (operations && this.#known.delete(hash)) this.#known.set(hash, operations)
    return operations
  }

  read(text: string, hash = hashOf(text)): Operations {
    const known = this.byHash(hash)
    if (known) return known
    const names = JSON.stringify(operationsIn(text))
    // A name that is cut from the document would keep all of it in memory.
    const operations = JSON.parse(names) as Operations
    if (names.length <= MAX_NAMES_LENGTH) this.#known.set(hash, operations)
    if (this.#known.size > MAX_DOCUMENTS) this.#known.delete(this.#known.keys().next().value ?? '')
    return operations
  }
}
