import { copyArguments } from './argument-copy.js'
import type { Loader } from './options.js'

/** A loader, and how to run it once its caller may have moved on. */
export interface Source {
  readonly load: Loader<unknown>
  /** Does not read anything that the caller can still change. */
  readonly loadDetached: Loader<unknown>
}

export const sourceOf = (load: Loader<unknown>): Source => ({ load, loadDetached: load })

/** The source for one call of a wrapped function. It loads what the arguments said at this moment. */
export function callSource(
  fn: (...args: unknown[]) => unknown,
  args: unknown[],
  idFor: (args: readonly unknown[]) => string,
  template: string | undefined,
): Source {
  if (args.every((arg) => typeof arg !== 'object' || arg === null))
    return sourceOf(() => fn(...args))
  const copy = copyArguments(args)
  const id = idFor(args)
  const isUnchanged = (some: unknown[]) => {
    try {
      return idFor(some) === id
    } catch {
      return false
    }
  }
  return {
    // The caller's own objects are passed if possible, since the function may know them by identity.
    load: () => fn(...(isUnchanged(args) ? args : copy)),
    async loadDetached() {
      const value = await fn(...copy)
      // A template can name a field of a class instance, which was not copied.
      if (!template || isUnchanged(copy)) return value
      throw new Error(`herdless: the arguments for ${template} changed while it was loading`)
    },
  }
}
