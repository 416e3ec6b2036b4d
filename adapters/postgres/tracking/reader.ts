import type { Dependent } from '../../../src/dependencies/dependency.js'
import { everyRun, RunScope } from '../../../src/dependencies/scope.js'
import type { Engine } from '../../../src/engine/engine.js'
import { tagSetOf } from '../../../src/entry/invalidation.js'
import type { Reason } from '../../../src/entry/reasons.js'

/** A run with this many tags gets no more for single rows, which keeps it within the limit. */
const MANY_TAGS = 1000

/** The run that sent a query. */
export class Reader {
  constructor(
    private readonly engine: Engine,
    private readonly run: Dependent | undefined,
    /** True if the query may have been sent for another run than the one whose context it has. */
    readonly isBatched: boolean,
  ) {}

  /** False if nobody needs to know what was read. */
  get exists(): boolean {
    return this.run !== undefined || (this.isBatched && everyRun() !== undefined)
  }

  get isCoarse(): boolean {
    return this.run instanceof RunScope && this.run.size > MANY_TAGS
  }

  /** `since` is the log's position before the snapshot was taken, if an earlier statement took it. */
  read(plain: Iterable<string>, since: number | undefined, refusal?: Reason): void {
    const { engine, run } = this
    const tagSet = tagSetOf({ tags: [...plain] })
    const { tags } = tagSet
    if (this.isBatched) everyRun()?.add({ engine, tags })
    if (!run) return
    // An invalidation since the run began is noticed when its entry is stored. An earlier one is not.
    const hears =
      run instanceof RunScope && run.engine.invalidations.sharesLog(engine.invalidations)
    const began = hears ? run.position : engine.invalidations.position
    const isOld =
      since !== undefined &&
      engine.invalidations.invalidatedAt(tagSet, { position: since }) <= began
    run.add({ engine, tags, refusal: refusal ?? (isOld ? 'old-snapshot' : undefined) })
  }

  /** A hit would skip a handler's write. A loader is there to be skipped, so it may write. */
  wrote(): void {
    if (this.run instanceof RunScope && !this.run.load) this.refuse('sql-write')
  }

  refuse(refusal: Reason): void {
    this.read([], undefined, refusal)
  }
}
