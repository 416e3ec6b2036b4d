import type { ScopedCall } from '../dependencies/dependency.js'
import type { RunScope } from '../dependencies/scope.js'
import type { ValueContext } from './context.js'

/** True if the caller's own context gave the scope, and not the loader, as when it visits each tenant. */
function isInherited({ read, scope }: ScopedCall): boolean {
  try {
    return read() === scope
  } catch {
    return false
  }
}

const words = (text: string) => ` ${text.replace(/[^\p{L}\p{N}]+/gu, ' ')} `

/**
 * True if a value was built from its caller's scope, though nothing in its key says so. Stored, it
 * would reach every other scope. Call this in the caller's context.
 */
export function ignoresScope({ engine, rule, key }: ValueContext, run: RunScope): boolean {
  if (rule.isScoped) return false
  for (const call of run.scopedCalls) {
    if (!isInherited(call) || words(key).includes(words(call.scope))) continue
    engine.reporter.warn(
      `a value of ${rule.name} was not stored, because it used ${call.name}, which has a scope. ` +
        'Give it that `scope` too, or put the scope in its key.',
    )
    return true
  }
  return false
}
