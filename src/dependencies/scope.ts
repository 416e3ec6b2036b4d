import type { Engine } from '../engine/engine.js'
import { widened } from '../entry/sql-tags.js'
import type { Reason } from '../entry/reasons.js'
import {
  ownersHeld,
  currentOwner,
  holdOwners,
  releaseOwners,
  runFor,
} from '../flight/run-context.js'
import type { Deadline } from '../time/deadline.js'
import type { Dependency, Dependent, PartitionedCall } from './dependency.js'
import { Unattributed } from './unattributed.js'

const MAX_TAGS = 4096
const NONE: readonly string[] = []

const OTHER_CACHE =
  'a cached response or value was built from data that another cache tags. Unless the two share ' +
  "a Redis namespace, that cache's invalidations do not reach it. Give both the same `cache`."

/** False until the app uses something that needs scopes, so that other apps pay nothing for them. */
let isActive = false
/** What was used outside any scope, while runs that began before scopes were active may be going on. */
let strays: Unattributed | undefined
/** What was used for several runs at once, in the context of only one of them. */
const batched = new Unattributed()

/** Everything that a run used, as one dependency. */
export type Used = Required<Omit<Dependency, 'refusal' | 'partitioned'>> &
  Pick<Dependency, 'refusal'>

/** The owner of untracked work outside any run, so that what it uses is not taken for a stray. */
const NOBODY = {}

let scopesMade = 0

/** A scope whose `serial` is higher than this is made later. */
export const latestSerial = () => scopesMade

export function activateScopes(): void {
  isActive = true
}

export function currentScope(): RunScope | undefined {
  const owner = currentOwner()
  return owner instanceof RunScope ? owner : undefined
}

/** Who depends on what the running code uses. Undefined if nobody does. */
export function currentDependent(): Dependent | undefined {
  const owner = currentOwner()
  if (owner === undefined) return strays?.hasOverflowed === false ? strays : undefined
  return owner instanceof RunScope && owner.isOpen ? owner : undefined
}

/** Stands for every run that is under way. Undefined if none is. */
export function everyRun(): Dependent | undefined {
  return ownersHeld() > 0 ? batched : undefined
}

/** Runs `work` so that no run depends on what it uses. */
export function outsideRun<T>(work: () => T): T {
  const scope = currentScope()
  // A scope that is never opened takes note of nothing, and still has the loader's signal.
  return runFor(scope ? new RunScope(scope.engine, scope.load, scope, true) : NOBODY, work)
}

export interface Load {
  readonly signal: AbortSignal
  /** The id of the value, after those of the loads that asked for it. */
  readonly ids: readonly string[]
}

/** Collects what one run of a handler or a loader uses, at any depth of calls. */
export class RunScope implements Dependent {
  /** The position of the invalidation log when the scope was made. */
  readonly position: number
  readonly serial = ++scopesMade
  /** Its handler has changed the database, which a hit would skip. */
  hasWritten = false
  /**
   * The request until its look-up, since it may be waiting for its session. It is not a callback,
   * because V8 puts a function that is assigned to a property in its old space, where it would keep
   * the request alive until a full collection.
   */
  earlyRequest: object | undefined
  /** It has read the caller's session, which may be all the data that it needs. */
  readsSession = false
  /** What the tracking of SQL has noted about the run. */
  sql: object | undefined
  /** The other services that it has called, where those are followed. */
  calledHosts: Set<string> | undefined
  /** What the run's caller may still spend on stores. Undefined if no caller waits for the run. */
  deadline: Deadline | undefined
  #tags: Set<string> | undefined
  #names: Set<string> | undefined
  #partitioned: Map<string, PartitionedCall> | undefined
  #staleAt = Infinity
  #endsAt = Infinity
  #personal = false
  #refusal: Reason | undefined
  #state: 'closed' | 'open' | 'blind' = 'closed'
  #batchedSeen = 0
  /** Undefined unless a part of the run went unobserved, because scopes were not active yet. */
  #straysSeen: number | undefined

  constructor(
    readonly engine: Engine,
    /** Undefined for a handler's run. */
    readonly load?: Load,
    /** For a loader, or for untracked work, the run that asked for it. */
    readonly parent?: RunScope,
    /** Untracked work's waits on stores are paid for by its parent. */
    private readonly isUntracked = false,
  ) {
    this.position = engine.invalidations.position
  }

  get isOpen(): boolean {
    return this.#state === 'open'
  }

  deadlineFor(engine: Engine): Deadline | undefined {
    if (this.isUntracked) return this.parent?.deadlineFor(engine)
    return this.isOpen && engine === this.engine ? this.deadline : undefined
  }

  get size(): number {
    return this.#tags?.size ?? 0
  }

  /** Opens the scope, and runs `work` in it. What `work` starts stays in it until `close`. */
  run<T>(work: () => T): T {
    return this.open() ? runFor(this, work) : work()
  }

  /** Returns false if the app uses nothing that needs scopes yet, so that there is none to enter. */
  open(): boolean {
    if (!isActive) {
      strays ??= new Unattributed()
      this.#straysSeen = 0
      this.#state = 'blind'
    } else if (this.#state !== 'open') {
      this.#state = 'open'
      this.#batchedSeen = batched.count
      holdOwners()
    }
    return isActive
  }

  close(): void {
    const wasOpen = this.isOpen
    this.#takeUnattributed()
    this.#state = 'closed'
    if (wasOpen) releaseOwners()
  }

  add(dependency: Dependency): void {
    if (this.#state === 'closed') return
    if (dependency.tags.length > 0 && !this.#hears(dependency))
      this.engine.reporter.warn(OTHER_CACHE)
    this.#take(dependency)
    const { partitioned: call } = dependency
    if (!call) return
    const calls = (this.#partitioned ??= new Map<string, PartitionedCall>())
    let id = `${call.name} ${call.partition}`
    // Functions of two caches may have one name.
    while ((calls.get(id) ?? call).read !== call.read) id = `#${id}`
    calls.set(id, call)
  }

  get partitionedCalls(): Iterable<PartitionedCall> {
    return this.#partitioned?.values() ?? []
  }

  /** For a rule that says that every caller gets the same, whatever the hooks before it loaded. */
  forgetPrivacy(): void {
    this.#personal = false
  }

  get refusal(): Reason | undefined {
    this.#takeUnattributed()
    return this.#refusal ?? (this.hasWritten ? 'sql-write' : undefined)
  }

  get personal(): boolean {
    return this.#personal
  }

  used(): Used {
    const { refusal } = this
    return {
      engine: this.engine,
      tags: this.#tags ? [...this.#tags] : NONE,
      names: this.#names ? [...this.#names] : NONE,
      staleAt: this.#staleAt,
      endsAt: this.#endsAt,
      personal: this.#personal,
      refusal,
    }
  }

  #hears({ engine }: Dependency): boolean {
    return engine.invalidations.sharesLog(this.engine.invalidations)
  }

  #take({ engine, tags, names, staleAt, endsAt, personal, refusal }: Dependency): void {
    const offset = engine === this.engine ? 0 : this.engine.now() - engine.now()
    this.#staleAt = Math.min(this.#staleAt, (staleAt ?? Infinity) + offset)
    this.#endsAt = Math.min(this.#endsAt, (endsAt ?? Infinity) + offset)
    this.#personal ||= personal === true
    this.#refusal ??= refusal
    if (this.#refusal) return
    for (const tag of tags) (this.#tags ??= new Set()).add(tag)
    for (const name of names ?? []) (this.#names ??= new Set()).add(name)
    if (this.#tags && this.size > MAX_TAGS) this.#tags = widened(this.#tags)
    if (this.size > MAX_TAGS) this.#refusal = 'too-many-tags'
  }

  #takeUnattributed(): void {
    if (this.#state === 'closed') return
    if (this.isOpen && this.#batchedSeen < batched.count) {
      this.#takeAll(batched.after(this.#batchedSeen)?.filter((one) => this.#hears(one)))
      this.#batchedSeen = batched.count
    }
    if (strays && this.#straysSeen !== undefined && this.#straysSeen < strays.count) {
      this.#takeAll(strays.hasOverflowed ? undefined : strays.after(this.#straysSeen))
      this.#straysSeen = strays.count
    }
  }

  #takeAll(dependencies: readonly Dependency[] | undefined): void {
    if (dependencies) for (const dependency of dependencies) this.add(dependency)
    else this.#refusal ??= 'untracked-read'
  }
}
