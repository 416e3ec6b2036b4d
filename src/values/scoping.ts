import type { RunScope } from '../dependencies/scope.js'
import type { ValueContext } from './context.js'

/** True if a user's function returns `expected`. One that throws does not. */
export function gives(read: () => unknown, expected: unknown): boolean {
  try {
    return read() === expected
  } catch {
    return false
  }
}

const words = (text: string) => ` ${text.replace(/[^\p{L}\p{N}]+/gu, ' ')} `

/**
 * True if a value was built from its caller's scope, though nothing in its key says so. Stored, it
 * would reach every other scope. Call this in the caller's context.
 */
export function ignoresPartition({ engine, rule, key }: ValueContext, run: RunScope): boolean {
  if (rule.isPartitioned) return false
  for (const call of run.partitionedCalls) {
    // The loader may have set the scope itself, as when it visits each tenant.
    const isInherited = gives(call.read, call.partition)
    if (!isInherited || words(key).includes(words(call.partition))) continue
    engine.reporter.warn(
      `a value of ${rule.name} was not stored, because it used ${call.name}, which has a scope. ` +
        'Give it that `scope` too, or put the scope in its key.',
    )
    return true
  }
  return false
}
