import { currentDependent, RunScope } from '../dependencies/scope.js'
import type { Engine } from '../engine/engine.js'
import { type Invalidation, NOTHING, type Origin } from '../entry/invalidation.js'
import { currentOwner, ownersHeld } from '../flight/run-context.js'
import { awaitedSessionOf } from '../host/sessions.js'
import { keptAlive } from '../time/keep-alive.js'
import { delivering } from './batches.js'
import { Databases, Whereabouts } from './catalog/databases.js'
import { checkNames, isIgnored } from './catalog/names.js'
import { CatalogSource } from './catalog/source.js'
import type { Call, CallWatch, Dialect, Link, Observer, Outcome } from './driver.js'
import type { LateWrites } from './late-writes.js'
import type { TrackSettings } from './options.js'
import type { BlindSpots } from './report/blind-spots.js'
import { shapeOf } from './report/shape.js'
import { Reader } from './session/reader.js'
import { type Committed, Session } from './session/session.js'

/** One call of the function that turns tracking on. */
export interface Registration {
  readonly settings: TrackSettings
  /** Takes a client or a pool. */
  covers(one: object): boolean
}

interface LinkState {
  readonly session: Session
  readonly whereabouts: Whereabouts
  /** Settles when the calls that wait for the catalog have been applied. Later ones must follow them. */
  backlog: Promise<void> | undefined
  isClosed: boolean
}

// A statement that the client gave up on can still commit, such as once a lock is released.
const REPEAT_AFTER_MS = [250, 1000, 2000, 5000, 10_000, 30_000, 60_000, 300_000]

/**
 * A session that is loaded before the look-up is loaded for a hit too, and what the handler reads of
 * it splits the entry. A dependency on it would only let each request's touch drop that entry.
 */
function loadsSession(owner: object | undefined, call: Call): boolean {
  const id = owner instanceof RunScope && owner.earlyRequest && awaitedSessionOf(owner.earlyRequest)
  return Boolean(id) && call.parameters().includes(id)
}

/** Tags one cache's runs with what they read from one kind of database, and invalidates what is written. */
export class Tracker implements Observer {
  readonly registrations = new Set<Registration>()
  readonly #states = new WeakMap<Link, LinkState>()
  readonly #databases = new Databases()
  /** The sessions whose open transaction has written something. */
  readonly #writing = new Set<Session>()
  /** For each write that has been sent in a transaction and has not ended, what it may invalidate. */
  readonly #sending = new Set<() => ReadonlySet<string> | undefined>()
  /** The first run that a batching sender worked for, or true once it has worked for another. */
  #batchedFor: number | true | undefined

  constructor(
    private readonly engine: Engine,
    private readonly dialect: Dialect,
    private readonly late: LateWrites,
    private readonly blindSpots: BlindSpots,
  ) {}

  get hasUncommitted(): boolean {
    return this.#writing.size + this.#sending.size > 0
  }

  isUncommitted(tags: readonly string[]): boolean {
    if (!this.hasUncommitted) return false
    for (const session of this.#writing) if (session.uncommitted?.covers(tags)) return true
    for (const writes of this.#sending) if (tags.some((tag) => writes()?.has(tag))) return true
    return false
  }

  /** When release 0.2.0 is told to invalidate a table by hand, it sends only the table's own tag. */
  heard({ tags, soft }: Invalidation, by: Origin | undefined): void {
    const { anyTable, database } = this.dialect.tags
    if (by?.cause === 'sql' || by?.cause === 'watch' || tags.includes(anyTable)) return
    const isTable = (tag: string) =>
      tag.startsWith(database) && tag.lastIndexOf(':') === database.length
    const lacking = tags
      .filter(isTable)
      .map((tag) => `${tag}:*`)
      .filter((tag) => !tags.includes(tag))
    if (lacking.length > 0)
      void this.engine.invalidations.invalidate(
        { ...NOTHING, soft, tags: lacking },
        { cause: 'sql' },
      )
  }

  missed(pool: object): void {
    if (!this.#settingsFor(pool)) return
    const { engine, dialect } = this
    engine.reporter.warn(
      `${dialect.setUp} cannot see the queries of a pool that sends them another way, such as over ` +
        'HTTP. Nothing that uses them is stored, and each invalidates all that came from the database. Have the pool use its own clients.',
    )
    new Reader(engine, this.#currentRun(), false).refuse('untracked-read')
    this.#invalidateAll()
  }

  watch(link: Link, client: object, call: Call): CallWatch | undefined {
    const settings = this.#settingsFor(client)
    if (!settings) return undefined
    const { engine, dialect } = this
    this.blindSpots.saw(dialect)
    const owner = currentOwner()
    const reader = loadsSession(owner, call)
      ? new Reader(engine, undefined, false, true)
      : new Reader(engine, this.#currentRun(), call.isBatched && !this.#keepsContext(owner))
    const { position } = engine.invalidations
    const statements = call.statements()
    if (call.lag && reader.run) this.blindSpots.lagging(call.lag)
    const state = this.#stateOf(link, client, settings)
    const { session, whereabouts } = state
    const query = () => ({
      statements: call.statements(),
      parameters: call.parameters(),
      reader,
      position,
    })
    const guarded = <T>(work: () => T): T | undefined => {
      try {
        return work()
      } catch (error) {
        engine.reporter.callbackFailed('the tracking of a query', error)
        reader.refuse('untracked-read')
        return undefined
      }
    }
    let writes: ReadonlySet<string> | undefined
    const mayWrite = () => (writes ??= guarded(() => session.mayWrite(query())))
    // A read that is queued behind this call would see its write.
    if (link.status === 'open' && statements.some((one) => one.writes.length > 0))
      this.#sending.add(mayWrite)
    const settle = (outcome: Outcome, later?: (confirmed: Promise<unknown>) => void) => {
      this.#sending.delete(mayWrite)
      const committed = guarded(() => session.apply(query(), outcome))
      // A new session takes an open transaction for one that may have written anything.
      if (!committed) this.#states.delete(link)
      if (committed && session.uncommitted && !state.isClosed) this.#writing.add(session)
      else this.#writing.delete(session)
      const lost = { tags: [dialect.tags.database], writers: [], isInDoubt: false }
      const confirmed = this.#invalidate(committed ?? lost, call)
      if (!confirmed) return undefined
      const { confirmTimeout } = settings
      // An error is never held up, since the app has to learn of it before the connection's own.
      if (outcome.failure) return void this.late.handOver(confirmed, confirmTimeout)
      if (!later) return this.late.wait(confirmed, confirmTimeout)
      this.late.time(confirmed, confirmTimeout)
      return void later(confirmed)
    }
    guarded(() => whereabouts.before(statements, call))
    return {
      streaming: () => guarded(() => session.preview(query(), link.status)),
      ended: (outcome, later) => {
        const wait =
          state.backlog ??
          (outcome.failure
            ? undefined
            : guarded(() => whereabouts.after(call.statements(), call, session.temporary)))
        if (!wait) return settle(outcome, later)
        let confirmed: Promise<unknown> | undefined
        const backlog = (state.backlog = wait.then(() => {
          if (state.backlog === backlog) state.backlog = undefined
          confirmed = settle(outcome, later)
        }))
        return backlog.then(() => confirmed)
      },
      delivering: () => {
        const { reads, run } = reader
        delivering(
          { engine, owner, reads },
          ownersHeld() <= Number(run === owner && owner !== undefined),
        )
      },
    }
  }

  /**
   * A sender that works outside JavaScript loses the async context, and wakes its callers later. One
   * that has sent calls in the contexts of two runs does neither.
   */
  #keepsContext(owner: object | undefined): boolean {
    if (this.#batchedFor !== true && owner instanceof RunScope)
      this.#batchedFor = (this.#batchedFor ?? owner.serial) === owner.serial ? owner.serial : true
    return this.#batchedFor === true
  }

  /** If several registrations cover a client, the latest one's options hold. */
  #settingsFor(client: object): TrackSettings | undefined {
    let settings: TrackSettings | undefined
    for (const one of this.registrations) if (one.covers(client)) settings = one.settings
    return settings
  }

  /** Leaves out the run of another cache, if that cache has a tracker of its own. */
  #currentRun() {
    const run = currentDependent()
    return run instanceof RunScope && run.engine !== this.engine && run.engine.sql ? undefined : run
  }

  #stateOf(link: Link, client: object, first: TrackSettings): LinkState {
    const known = this.#states.get(link)
    if (known) return known
    const { engine } = this
    const { tags, setUp, mayLackRollback, hasNoSideWrites } = this.dialect
    const warn = (message: string) => engine.reporter.warn(message)
    const settings = () => this.#settingsFor(client) ?? first
    const newSource = () =>
      new CatalogSource(engine, tags, first.catalogTtl, (one) => checkNames(first, one, warn))
    const whereabouts = new Whereabouts(link, this.#databases, newSource, () =>
      this.#invalidateAll(),
    )
    const session = new Session({
      tags,
      get prepared() {
        return whereabouts.database.prepared
      },
      schemaChangedSince: (position) => engine.invalidations.wasNamed(tags.schema, position),
      surroundings: (temporary) => ({
        catalog: whereabouts.catalog,
        settings: settings(),
        tags,
        setUp,
        mayLackRollback,
        hasNoSideWrites,
        temporary,
        warn,
      }),
      wrote: (statement, reader) => {
        reader.wrote()
        this.blindSpots.wrote(statement, setUp)
      },
      read: (statement, effects, { run }, current) => {
        if (run instanceof RunScope)
          return this.blindSpots.read(run, statement, effects, current, link.login)
        this.blindSpots.readOutsideRun(
          statement,
          (table) => {
            const relation = whereabouts.catalog?.relation(table)
            return relation && !isIgnored(settings(), relation) ? relation.label : undefined
          },
          tags,
        )
      },
    })
    const state = { session, whereabouts, backlog: undefined, isClosed: false }
    link.onceClosed(() => {
      state.isClosed = true
      this.#writing.delete(session)
    })
    this.#states.set(link, state)
    return state
  }

  #invalidateAll(): void {
    const invalidation = { ...NOTHING, tags: [this.dialect.tags.database] }
    void this.engine.invalidations.invalidate(invalidation, { cause: 'sql' })
  }

  #invalidate({ tags, writers, isInDoubt }: Committed, call: Call): Promise<unknown> | undefined {
    if (tags.length === 0) return undefined
    const { engine } = this
    this.blindSpots.committed(tags)
    const source = { cause: 'sql', detail: shapeOf(writers) } as const
    const invalidate = () => engine.invalidations.invalidate({ ...NOTHING, tags }, source)
    if (isInDoubt) {
      const repeat = () => void (engine.closing || invalidate())
      let isAnswered = false
      call.onceOver(() => {
        isAnswered = true
        repeat()
      })
      for (const ms of REPEAT_AFTER_MS) engine.clock.after(ms, () => isAnswered || repeat())
    }
    const confirmed = invalidate()
    return typeof confirmed === 'boolean' || engine.onlyShadows ? undefined : keptAlive(confirmed)
  }
}
