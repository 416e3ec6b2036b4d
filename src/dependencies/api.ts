import type { Engine } from '../engine/engine.js'
import { tagSetOf } from '../entry/invalidation.js'
import { invalid } from '../options/check.js'
import { returnedTags } from '../options/tags.js'
import { activateScopes, currentDependent, currentScope, outsideRun } from './scope.js'

type Tag = string | number | null | undefined | false

/** The cache's methods that concern the handler or loader run that calls them. */
export interface RunMethods {
  /**
   * Tags the response or value that is being made, from any depth of calls. Outside a run that may
   * be stored, it does nothing. `undefined`, `null` and `false` are ignored.
   *
   * @example
   * cache.tag(`product:${id}`)
   */
  tag(...tags: Tag[]): void
  /**
   * Runs `work` so that the current run does not depend on the values and SQL reads in it. Its
   * writes still invalidate.
   *
   * Warning: whatever `work` reads can be out of date in a stored response, for its whole `ttl`.
   */
  untracked<Result>(
    work: () => Result,
  ): Result extends PromiseLike<infer Value> ? Promise<Value> : Result
  /** The signal of the loader or wrapped function that is running, or `undefined` outside one. */
  signal(): AbortSignal | undefined
  /**
   * True within `replicaLag` of an invalidation of any of these tags, so that a replica may still
   * lack the write. `'pg:products'` stands for any write to that table. With no tags, any
   * invalidation counts.
   *
   * @example
   * const db = cache.inReplicaLag(`product:${id}`) ? primary : replica
   */
  inReplicaLag(...tags: Tag[]): boolean
}

/** A query builder does nothing until its `then` is called, and that has to happen in our context. */
const started = (result: unknown) =>
  typeof (result as { then?: unknown } | undefined)?.then === 'function'
    ? Promise.resolve(result)
    : result

export function runMethodsOf(engine: Engine): RunMethods {
  return {
    tag(...given) {
      const { tags } = tagSetOf({ tags: returnedTags(given, 'the arguments of tag()') })
      activateScopes()
      currentDependent()?.add({ engine, tags })
    },
    untracked(work) {
      if (typeof work === 'function') return outsideRun(() => started(work())) as never
      throw invalid('the argument of untracked()', work, 'Use a function.')
    },
    signal() {
      activateScopes()
      return currentScope()?.load?.signal
    },
    inReplicaLag(...given) {
      const tags = returnedTags(given, 'the arguments of inReplicaLag()')
      const { invalidations, reporter } = engine
      if (invalidations.replicaLag === 0)
        reporter.warn('inReplicaLag() is always false, because createCache() has no `replicaLag`.')
      return (
        invalidations.lagEndsAt(tags.length > 0 ? tagSetOf({ tags }) : undefined) > engine.now()
      )
    },
  }
}
