import { randomBytes } from 'node:crypto'
import type { Position } from '../../src/entry/codec.js'
import { digest } from '../../src/entry/digest.js'
import type { TagSet } from '../../src/entry/invalidation.js'
import {
  type AppendResult,
  type Coordinator,
  type InvalidationRecord,
  type Listener,
  MARKER_SLACK_MS,
  type Message,
  type Renewal,
  type UnlockNotice,
  type ValidityCheck,
} from '../../src/fleet/coordinator.js'
import type { Connection } from '../../src/telemetry/health.js'
import type { Clock } from '../../src/time/clock.js'
import { fileRecord, patternsFor, type PatternState } from './patterns.js'
import { lineKey, linesAt, type Records } from './records.js'

export interface Backend {
  readonly clock: Clock
  readonly connection: Connection
  /**
   * Runs `work` in a transaction. A `durable` one is synced to disk, so it survives a power
   * failure.
   */
  transact<T>(mode: 'read' | 'write' | 'durable', work: (records: Records) => T): Promise<T>
  listen(member: string, listener: Listener): void
}

interface State extends PatternState {
  readonly began: number
  counter: number
  leases: [member: string, until: number, length: number][]
}

interface Marker {
  readonly epoch: string
  readonly since: number
  readonly soft?: readonly [position: number, at: number]
}

interface Lock {
  readonly owner: string
  readonly wanted?: boolean
}

const LOG_LINES = 4096
const LINE_MS = 60_000
const PATTERN_MS = 365 * 24 * 3_600_000

const markerKey = (tag: string) => `m:${digest(tag).slice(0, 22)}`

function markerOf(records: Records, { epoch }: State, tag: string): Marker | undefined {
  const marker = records.get<Marker>(markerKey(tag))
  return marker?.epoch === epoch ? marker : undefined
}

/** The same protocol as the Redis coordinator, with one transaction in place of each Lua script. */
export class RecordsCoordinator implements Coordinator {
  readonly reach = 'host'
  readonly clock: Clock
  #member = ''

  constructor(
    private readonly backend: Backend,
    readonly lease: number,
    readonly queueLimit: number,
    readonly offlineTtl = lease,
  ) {
    this.clock = backend.clock
  }

  get connection(): Connection {
    return this.backend.connection
  }

  join(member: string, listener: Listener): void {
    this.#member = member
    this.backend.listen(member, listener)
  }

  renew(known: Position | undefined): Promise<Renewal> {
    return this.#change('write', (records, state) => {
      const { epoch, counter } = state
      const others = state.leases.filter(([member]) => member !== this.#member)
      state.leases = [...others, [this.#member, records.now + this.lease, this.lease]]
      const behind = known?.epoch === epoch ? counter - known.counter : Infinity
      const missed = () => Array.from({ length: behind }, (_, at) => counter - behind + at + 1)
      const lines = behind <= LOG_LINES ? linesAt(records, epoch, missed()) : undefined
      return { position: { epoch, counter }, lines, time: records.now }
    })
  }

  leave(): Promise<void> {
    return this.#change('write', (records, state) => {
      state.leases = state.leases.filter(([member]) => member !== this.#member)
      records.publish({ kind: 'left', from: this.#member })
    })
  }

  members(): Promise<string[]> {
    return this.backend.transact('read', (records) => {
      const leases = records.get<State>('state')?.leases ?? []
      return leases.filter(([, until]) => until > records.now).map(([member]) => member)
    })
  }

  reconnect(): void {}

  tell(message: Message, member?: string): Promise<void> {
    return this.backend.transact('write', (records) => records.publish(message, member))
  }

  append(line: InvalidationRecord): Promise<AppendResult> {
    return this.#change('durable', (records, state) => {
      const position = { epoch: state.epoch, counter: ++state.counter }
      const { epoch, counter } = position
      for (const tag of line.tags) {
        const marker = line.soft ? markerOf(records, state, tag) : undefined
        if (marker) records.set(markerKey(tag), { ...marker, soft: [counter, line.at] })
        else records.delete(markerKey(tag))
      }
      fileRecord(records, state, line)
      records.set(lineKey(epoch, counter), line, line.patterns.length > 0 ? PATTERN_MS : LINE_MS)
      records.publish({ kind: 'line', position, line })
      const leases = state.leases
        .filter(([member]) => member !== this.#member)
        .map(([member, until]) => [member, until - records.now] as const)
      return {
        position,
        leases,
        quiet: Math.min(this.lease, state.began + this.lease - records.now),
      }
    })
  }

  track(tags: readonly string[], ttlMs: number): Promise<Position | undefined> {
    return this.backend.transact('write', (records) => {
      const state = records.get<State>('state')
      if (!state) return undefined
      const { epoch, counter } = state
      const ttl = ttlMs + MARKER_SLACK_MS
      for (const tag of tags) {
        // A missing marker starts at the current position, so it cannot make an older entry valid
        // again.
        if (markerOf(records, state, tag)) records.extend(markerKey(tag), ttl)
        else records.set(markerKey(tag), { epoch, since: counter } satisfies Marker, ttl)
      }
      return { epoch, counter }
    })
  }

  check(tagSet: TagSet, { epoch, counter }: Position): Promise<ValidityCheck> {
    return this.backend.transact('read', (records) => {
      const invalid = { valid: false, softenedAt: undefined, patterns: [] }
      const state = records.get<State>('state')
      if (state?.epoch !== epoch || counter > state.counter) return invalid
      let softenedAt: number | undefined
      for (const tag of tagSet.tags) {
        const marker = markerOf(records, state, tag)
        if (!marker || marker.since > counter) return invalid
        if (marker.soft && marker.soft[0] > counter)
          softenedAt = Math.min(softenedAt ?? Infinity, marker.soft[1])
      }
      const patterns = patternsFor(records, state, tagSet, counter)
      return patterns ? { valid: true, softenedAt, patterns } : invalid
    })
  }

  lock(name: string, owner: string, ttlMs: number): Promise<string> {
    return this.backend.transact('write', (records) => {
      const lock = records.get<Lock>(`l:${name}`) ?? { owner }
      if (lock.owner === owner) records.set(`l:${name}`, lock, ttlMs)
      else if (!lock.wanted) records.set(`l:${name}`, { ...lock, wanted: true })
      return lock.owner
    })
  }

  unlock(name: string, owner: string, report: UnlockNotice): Promise<void> {
    return this.backend.transact('write', (records) => {
      const lock = records.get<Lock>(`l:${name}`)
      if (lock?.owner !== owner) return
      records.delete(`l:${name}`)
      if (lock.wanted) records.publish({ kind: 'unlocked', name, ...report })
    })
  }

  /** Updates the shared state in a transaction, starting a new epoch if there is no state yet. */
  #change<T>(mode: 'write' | 'durable', work: (records: Records, state: State) => T): Promise<T> {
    return this.backend.transact(mode, (records) => {
      const { now } = records
      const state = records.get<State>('state') ?? {
        epoch: randomBytes(9).toString('base64url'),
        began: now,
        counter: 0,
        floor: 0,
        patterns: [],
        leases: [],
      }
      // Cap each lease at its length, so that setting the host's clock back cannot extend it.
      state.leases = state.leases.flatMap(([member, until, length]) =>
        until > now ? [[member, Math.min(until, now + length), length]] : [],
      )
      const result = work(records, state)
      records.set('state', state)
      return result
    })
  }
}
