import { currentScope } from '../dependencies/scope.js'
import { copyArguments } from './argument-copy.js'
import type { Loader } from './options.js'
import { gives } from './scoping.js'

/** A loader, and how to run it once its caller may have moved on. */
export interface Source {
  readonly load: Loader<unknown>
  /** Does not read anything that the caller can still change. */
  readonly loadDetached: Loader<unknown>
}

export const sourceOf = (load: Loader<unknown>): Source => ({ load, loadDetached: load })

/** A wrapped function, and what its ids are made from. */
export interface Callee {
  readonly name: string
  readonly fn: (...args: unknown[]) => unknown
  readonly idFor: (args: readonly unknown[]) => string
  /** With a `key`, an id can depend on what is not copied: a class instance, or ambient context. */
  readonly hasKey: boolean
  readonly scope: (() => string | undefined) | undefined
}

/** The source for one call of a wrapped function. It loads what the call meant at this moment. */
export function callSource({ name, fn, idFor, hasKey, scope }: Callee, args: unknown[]): Source {
  const isFlat = args.every((arg) => typeof arg !== 'object' || arg === null)
  if (isFlat && !hasKey && !scope) return sourceOf(() => fn(...args))
  const copy = isFlat ? args : copyArguments(args)
  const [id, tenant] = [idFor(args), scope?.()]
  const hasId = (some: unknown[]) => gives(() => idFor(some), id)
  const hasScope = () => !scope || gives(scope, tenant)

  async function call(given: unknown[], isStillRight: () => boolean) {
    if (!hasScope()) throw new Error(`herdless: the scope of ${name} changed before it could run`)
    const wasRight = isStillRight()
    const value = await fn(...given)
    const run = currentScope()
    if (!wasRight || !isStillRight() || !hasScope())
      run?.add({ engine: run.engine, tags: [], refusal: 'scope' })
    return value
  }
  return {
    // The caller's own objects are passed if possible, since the function may know them by identity.
    load: () => call(isFlat || hasId(args) ? args : copy, () => true),
    loadDetached: () => call(copy, () => !hasKey || hasId(copy)),
  }
}
