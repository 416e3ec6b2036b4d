import type { Engine } from '../engine/engine.js'
import type { Entry, ReadVersion } from '../entry/entry.js'
import type { TagSet } from '../entry/invalidation.js'
import { mayHaveTies } from '../entry/sql-tags.js'
import { BoundedMap } from '../eviction/bounded-map.js'
import type { CheckOutcome } from '../telemetry/events.js'
import { Comparisons } from './comparisons.js'
import { type Diagnosis, diagnose, type Observation, type TrackRecord } from './diagnosis.js'
import { Mismatches, type Subject } from './mismatches.js'
import type { Sample } from './sample.js'

/** A write's data can be read before its invalidation arrives, so a difference waits this long. */
export const HOLD_MS = 2000
/** It also waits for the write requests that were under way in this process, up to this long. */
const LONGEST_HOLD_MS = 30_000
const MAX_HELD = 5000
const MAX_HISTORY = 16
const MAX_KINDS = 64
const MAX_WRITE_ROUTES = 64
const MAX_BYTES = 8 * 2 ** 20
const [OBSERVATION_BYTES, DIFFERENCE_BYTES] = [400, 200]

export type Requester = Pick<Observation, 'caller' | 'user'>

export const NOBODY: Requester = { caller: undefined }

/** A real run that is to be compared. */
export interface RealRun extends Requester {
  /** From `Checker.tick`, taken before the run. */
  readonly began: number
  readonly readVersion: ReadVersion
  readonly sample: Sample
}

/** An entry that was served, or would have been. */
export interface Cached {
  readonly key: string
  /** Tells it from earlier and later entries under its key. */
  readonly id: string
  readonly entry: Entry
  readonly sample: Sample
}

/** The runs that have been seen for one entry. The first is the one that made it. */
interface Case {
  readonly id: string
  readonly history: Observation[]
  /** While set, the run that replaces the entry is evidence too. */
  removed?: Sample | undefined
  /** How many runs are still being compared with the entry. */
  comparing: number
  /** The tick at which the entry was last known to be right. */
  rightAt: number
  /** The write routes that ran between then and the first difference. */
  suspects?: readonly string[] | undefined
}

interface Held {
  readonly subject: Subject
  readonly tagSet: TagSet
  readonly position: number
  readonly isInLag: boolean
  readonly of: Case
  readonly observation: Observation
}

/** Takes in a further run as evidence. */
type Repeat = (again: RealRun) => void

const NO_DIFFERENCES: ReadonlyMap<string, string> = new Map()
const checkers = new WeakMap<Engine, Checker>()

export function checkerOf(engine: Engine): Checker {
  let checker = checkers.get(engine)
  if (!checker) checkers.set(engine, (checker = new Checker(engine)))
  return checker
}

/** Compares cached answers with real ones, for shadow mode and for `verify`. */
export class Checker {
  readonly #cases = new BoundedMap<Case>(Infinity, MAX_BYTES)
  readonly #records = new Map<string | undefined, TrackRecord>()
  readonly #held = new Map<Held, () => void>()
  /** When each write request that is under way began. A set keeps them oldest first. */
  readonly #writes = new Set<number>()
  /** When each write route last succeeded. */
  readonly #lastWrites = new BoundedMap<number>(MAX_WRITE_ROUTES)
  readonly #comparisons = new Comparisons()
  readonly #mismatches: Mismatches
  #ticks = 0

  constructor(private readonly engine: Engine) {
    this.#mismatches = new Mismatches(engine)
    engine.subscribe({ close: () => this.#close() })
  }

  tick(): number {
    return ++this.#ticks
  }

  /**
   * Call this when a write request begins, and the result when it is over. If the write succeeded,
   * give that the name of its route.
   */
  noteWrite(): (name: string | undefined) => void {
    const began = this.tick()
    this.#writes.add(began)
    return (name) => {
      this.#writes.delete(began)
      if (name !== undefined) this.#lastWrites.set(name, this.tick())
    }
  }

  /** How many large bodies are being compared, or wait to be. */
  get comparing(): number {
    return this.#comparisons.size
  }

  count({ route, mode }: Pick<Subject, 'route' | 'mode'>, outcome: CheckOutcome): void {
    this.engine.reporter.emit('cache.check', { route, mode, outcome })
  }

  /** Remembers whom an entry was made for. */
  stored({ key, id, sample }: Cached, requester: Requester): void {
    const earlier = this.#cases.get(key)
    if (earlier?.removed)
      this.#observe(earlier, earlier.removed, { ...requester, began: this.tick(), sample })
    this.#keep(key, newCase(id, requester, this.#ticks))
  }

  /** Compares the two, over several turns if they are large. A difference is reported later. */
  compare(subject: Subject, cached: Cached, run: RealRun): void {
    void this.differs(subject, cached, run)
  }

  /**
   * Does the same as `compare`. If the two differ, it resolves to a function that takes in a further
   * run as evidence.
   */
  differs(subject: Subject, cached: Cached, run: RealRun): Promise<Repeat | 'matched' | 'skipped'> {
    const known = this.#cases.get(cached.key)
    const of = known?.id === cached.id ? known : newCase(cached.id, NOBODY, 0)
    const notes = this.engine.reporter.notes.of(subject.route)
    if (of !== known) this.#keep(cached.key, of)
    notes.pending++
    return new Promise((resolve) => {
      this.#observe(of, cached.sample, run, (observation) => {
        notes.pending--
        // A newer entry may have taken the key while a large body was compared.
        if (this.#cases.nodeOf(cached.key)?.value === of) this.#keep(cached.key, of)
        if (!observation) {
          this.count(subject, 'skipped')
          resolve('skipped')
        } else if (observation.differences.size === 0) {
          of.rightAt = run.began
          of.suspects = undefined
          this.#matched(subject, of, run.user)
          resolve('matched')
        } else {
          this.#differed(subject, cached, run, of, observation)
          resolve((again) => this.#observe(of, cached.sample, again))
        }
      })
    })
  }

  #differed(subject: Subject, cached: Cached, run: RealRun, of: Case, observation: Observation) {
    if (this.#held.size >= MAX_HELD) return this.count(subject, 'skipped')
    const { engine } = this
    const { tags, names, checkedTo } = cached.entry
    const tagSet = { tags, names }
    // The entry was valid at its look-up. An older position may be one that a busy log has forgotten.
    const position = Math.min(checkedTo, run.readVersion.position)
    const beganAt = engine.now() - (engine.clock.monotonic() - run.readVersion.at)
    const isInLag = engine.invalidations.lagEndsAt(tagSet) > beganAt
    if (!of.suspects?.length)
      of.suspects = [...this.#lastWrites.entries()].flatMap(([name, at]) =>
        at > of.rightAt ? name : [],
      )
    if (subject.mode === 'verify') of.removed = cached.sample
    engine.reporter.notes.of(subject.route).pending++
    const held = { subject, tagSet, position, isInLag, of, observation }
    if (engine.closing) this.#settleNow(held)
    else this.#hold(held, HOLD_MS)
  }

  /** Adds a run to a case's history. `done` gets nothing if the run could not be compared. */
  #observe(
    of: Case,
    cached: Sample,
    { began, caller, user, sample }: Omit<RealRun, 'readVersion'>,
    done?: (observation: Observation | undefined) => void,
  ): void {
    const ended = this.tick()
    of.comparing++
    this.#comparisons.run(cached, sample, (found) => {
      of.comparing--
      if (!found) return done?.(undefined)
      const differences = found.size > 0 ? found : NO_DIFFERENCES
      const observation = { caller, user, began, ended, differences }
      if (of.history.push(observation) > MAX_HISTORY) of.history.splice(1, 1)
      done?.(observation)
    })
  }

  #keep(key: string, of: Case): void {
    let bytes = 2 * key.length
    for (const { differences } of of.history)
      bytes += OBSERVATION_BYTES + DIFFERENCE_BYTES * differences.size
    this.#cases.set(key, of, bytes)
  }

  #matched(subject: Subject, { history }: Case, user: string | undefined): void {
    const record = this.#recordOf(subject.route)
    record.hasMatched = true
    const isOther = (one: Observation) =>
      one.differences.size === 0 && one.user !== undefined && one.user !== user
    if (user !== undefined && history.some(isOther)) {
      record.hasMatchedOthers = true
      this.engine.reporter.notes.clue(subject.route, 'other-caller', '', this.engine.now())
    }
    this.count(subject, 'matched')
  }

  #recordOf(route: string | undefined): TrackRecord {
    const known = this.#records.get(route)
    const record = known ?? { hasMatched: false, hasMatchedOthers: false, kinds: new Map() }
    if (!known) this.#records.set(route, record)
    return record
  }

  #hold(held: Held, waited: number): void {
    const cancel = this.engine.clock.after(HOLD_MS, () => {
      const isOvertaken = this.#isOvertaken(held)
      const isEarly = this.#hasEarlierWrite(held) || held.of.comparing > 0
      if (!isOvertaken && waited < LONGEST_HOLD_MS && isEarly) this.#hold(held, waited + HOLD_MS)
      else this.#settle(held, isOvertaken)
    })
    this.#held.set(held, cancel)
  }

  #hasEarlierWrite({ observation }: Held): boolean {
    const [oldest = Infinity] = this.#writes
    return oldest < observation.ended
  }

  #settleNow(held: Held): void {
    this.#settle(held, this.#isOvertaken(held) || this.#hasEarlierWrite(held))
  }

  #isOvertaken({ tagSet, position, isInLag }: Held): boolean {
    const { invalidations } = this.engine
    if (isInLag || invalidations.isCutOff) return true
    return invalidations.invalidatedAt(tagSet, { position }, true) !== Infinity
  }

  #settle(held: Held, isOvertaken: boolean): void {
    const { subject, of, observation } = held
    this.#held.delete(held)
    this.engine.reporter.notes.of(subject.route).pending--
    of.removed = undefined
    const record = this.#recordOf(subject.route)
    const history = [...new Set([...of.history, observation])].sort((a, b) => a.ended - b.ended)
    const parts = new Map<string, Diagnosis>()
    for (const part of observation.differences.keys()) {
      let diagnosis = diagnose(part, history, record, subject.hasCallers)
      if (isOvertaken && !diagnosis.despiteWrites) continue
      // Writes that undo each other, as a like and its removal do, bring an old value back too.
      const mayBeUndone =
        diagnosis.kind === 'caller' && !diagnosis.despiteWrites && of.suspects?.length
      if (mayBeUndone) diagnosis = { ...diagnosis, certain: false }
      parts.set(part, diagnosis)
      if (diagnosis.certain && record.kinds.size < MAX_KINDS) record.kinds.set(part, diagnosis.kind)
    }
    this.count(subject, parts.size > 0 ? 'mismatched' : 'discarded')
    this.#mismatches.report(subject, parts)
    if (of.suspects?.length && [...parts.values()].some(({ kind }) => kind === 'stale'))
      this.engine.reporter.notes.suspect(subject.route, of.suspects.toSorted())
    if (parts.size > 0 && mayHaveTies(held.tagSet.tags))
      this.engine.reporter.warn(
        `a mismatch of ${subject.route ?? 'a route'} may be no stale answer but a tie: its SQL ` +
          'leaves the order of some rows open, and any update can change that order. End its ' +
          'ORDER BY with a unique column.',
      )
  }

  /** A test that closes its cache still hears of what was found in its last moments. */
  async #close(): Promise<void> {
    if (this.#comparisons.size > 0) await this.#comparisons.drain()
    for (const [held, cancel] of this.#held) {
      cancel()
      this.#settleNow(held)
    }
  }
}

const newCase = (id: string, requester: Requester, rightAt: number): Case => ({
  id,
  rightAt,
  comparing: 0,
  history: [{ ...requester, began: 0, ended: 0, differences: NO_DIFFERENCES }],
})
