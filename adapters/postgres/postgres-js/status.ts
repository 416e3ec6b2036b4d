// Version 3 does not pass on whether a connection is in a transaction, and version 4 does not learn it
// between the queries of a batch. There it is worked out from the statements.
import type { Status } from '../../../src/sql/driver.js'
import type { Statement } from '../../../src/sql/statement.js'

const ENDINGS = new Set<string | undefined>(['commit', 'rollback', 'prepare-commit'])

export const endsTransaction = ({ control }: Statement) => ENDINGS.has(control?.kind)

export function afterSuccess(before: Status, statements: readonly Statement[]): Status {
  let status = before
  for (const statement of statements) {
    const { control } = statement
    if (control?.kind === 'begin' || control?.kind === 'rollback-to') status = 'open'
    else if (control && endsTransaction(statement))
      status = 'chains' in control && control.chains ? 'open' : 'idle'
  }
  return status
}

/** It is not known which of several statements failed, so `failed` may be wrong. See `beforeSuccess`. */
export function afterError(before: Status, statements: readonly Statement[]): Status {
  const [first, second] = statements
  if (first && !second) return before === 'idle' || endsTransaction(first) ? 'idle' : 'failed'
  const begins = statements.some(({ control }) => control?.kind === 'begin')
  return before === 'idle' && !begins ? 'idle' : 'failed'
}

/** A failed transaction takes nothing but its end, so any other success shows that there was none. */
export function beforeSuccess(assumed: Status, [first]: readonly Statement[]): Status {
  const isAllowed = !first || endsTransaction(first) || first.control?.kind === 'rollback-to'
  return assumed === 'failed' && !isAllowed ? 'idle' : assumed
}
