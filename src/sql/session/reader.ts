import type { Dependent } from '../../dependencies/dependency.js'
import { everyRun, RunScope } from '../../dependencies/scope.js'
import type { Engine } from '../../engine/engine.js'
import type { Reason } from '../../entry/reasons.js'

/** A run with this many tags gets no more for single values, which keeps it within the limit. */
const MANY_TAGS = 2000

/** What one statement read. */
export interface Read {
  readonly tags: readonly string[]
  /** The log's position before its snapshot was taken, if that may have been before the run began. */
  readonly since: number | undefined
  readonly refusal: Reason | undefined
  /** It asked for a list of values, as a batch loader does. */
  readonly hasList: boolean
  /** When it may have changed with no write. */
  readonly staleAt?: number | undefined
}

export function giveRead(engine: Engine, run: Dependent, read: Read): void {
  const { tags, since, refusal, staleAt } = read
  const { invalidations } = engine
  // An invalidation since the run began is noticed when its entry is stored. An earlier one is not.
  const hears = run instanceof RunScope && run.engine.invalidations.sharesLog(invalidations)
  const began = hears ? run.position : invalidations.position
  const isOld =
    since !== undefined &&
    since < began &&
    invalidations.invalidatedAt({ tags, names: [] }, { position: since }) <= began
  run.add({ engine, tags, staleAt, refusal: refusal ?? (isOld ? 'old-snapshot' : undefined) })
}

/** The run that sent a call. */
export class Reader {
  /** What the call has read so far. */
  readonly reads: Read[] = []

  constructor(
    private readonly engine: Engine,
    readonly run: Dependent | undefined,
    /** True if the call may have been sent for other runs, and there is no telling which. */
    readonly isForAll: boolean,
    /** True if no run is to depend on what it reads. */
    private readonly isExempt = false,
  ) {}

  /** False if no run is under way that could need to know what was read. */
  get exists(): boolean {
    return !this.isExempt && (this.run !== undefined || everyRun() !== undefined)
  }

  get isCoarse(): boolean {
    return this.run instanceof RunScope && this.run.size > MANY_TAGS
  }

  read(given: Read, freshFor?: number): void {
    const { engine, run } = this
    const read = freshFor ? { ...given, staleAt: engine.clock.now() + freshFor } : given
    this.reads.push(read)
    if (this.isForAll) everyRun()?.add({ engine, tags: read.tags })
    if (run) giveRead(engine, run, read)
  }

  /** A hit would skip a handler's write. A loader is there to be skipped, so it may write. */
  wrote(): void {
    if (this.run instanceof RunScope && !this.run.load) this.run.hasWritten = true
  }

  refuse(refusal: Reason): void {
    this.read({ tags: [], since: undefined, refusal, hasList: false })
  }
}
