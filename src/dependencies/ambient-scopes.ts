import type { Engine } from '../engine/engine.js'
import { digest } from '../entry/digest.js'
import type { ScopedCall } from './dependency.js'

/** Digests of scopes, by the name of their wrapped function. */
export type ScopeDigests = Readonly<Record<string, string>>

/** The `scope` option of each wrapped function in the process, by the function's name. */
const readers = new Map<string, ScopedCall['read']>()

export function registerScope(name: string, read: ScopedCall['read']): void {
  readers.set(name, read)
}

function scopeNow(name: string): string | undefined {
  try {
    return readers.get(name)?.()
  } catch {
    // Outside its usual context a scope may well throw, which means that there is none.
    return undefined
  }
}

/** Call this before a handler runs. The scopes that are set by then came from earlier layers. */
export function scopesNow(): ReadonlyMap<string, string | undefined> | undefined {
  if (readers.size === 0) return undefined
  return new Map(Array.from(readers.keys(), (name) => [name, scopeNow(name)]))
}

/** The scopes that a run used, and that were set before it began. The response's key may lack these, so each hit checks them. */
export function inheritedScopes(
  before: ReturnType<typeof scopesNow>,
  calls: Iterable<ScopedCall>,
): ScopeDigests | undefined {
  if (!before) return undefined
  const inherited = [...calls].filter(({ name, scope }) => before.get(name) === scope)
  if (inherited.length === 0) return undefined
  return Object.fromEntries(inherited.map(({ name, scope }) => [name, digest(scope)]))
}

/** True if the running code has the scopes that a response was made with. */
export function hasScopes({ reporter }: Engine, scopes: ScopeDigests): boolean {
  return Object.entries(scopes).every(([name, expected]) => {
    const scope = scopeNow(name)
    if (scope !== undefined && digest(scope) === expected) return true
    reporter.warn(
      `requests with one key differ in the scope of ${name}, so they keep replacing each other's ` +
        'response. Give the rule a `vary` or `user` that tells them apart.',
    )
    return false
  })
}
