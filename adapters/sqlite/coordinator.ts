import { randomBytes } from 'node:crypto'
import type { Position } from '../../src/entry/codec.js'
import { digest } from '../../src/entry/digest.js'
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

/**
 * A key-value view of JSON records within one transaction. A record with a TTL may be evicted
 * early.
 */
export interface Records {
  /** Wall-clock time, which all processes on the host share. */
  readonly now: number
  get<T>(key: string): T | undefined
  /** Without `ttlMs`, an existing record keeps its expiry and a new one never expires. */
  set(key: string, value: unknown, ttlMs?: number): void
  /** Extends a record's expiry to at least `ttlMs` from now. */
  extend(key: string, ttlMs: number): void
  delete(key: string): void
  /** Sends a message to `member`, or to all processes if it is omitted. */
  publish(message: Message, member?: string): void
}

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

interface State {
  readonly epoch: string
  readonly began: number
  counter: number
  /** Entries stored before this log position are invalid. */
  floor: number
  /** The log positions of the records that contain patterns. */
  patterns: number[]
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
const PATTERNS = 256
const LINE_MS = 60_000
const PATTERN_MS = 365 * 24 * 3_600_000

const markerKey = (tag: string) => `m:${digest(tag).slice(0, 22)}`
const lineKey = (epoch: string, counter: number) => `i:${epoch}:${counter}`

function markerOf(records: Records, { epoch }: State, tag: string): Marker | undefined {
  const marker = records.get<Marker>(markerKey(tag))
  return marker?.epoch === epoch ? marker : undefined
}

/** Returns the log records at these positions, or undefined if any of them is missing. */
function linesAt(
  records: Records,
  { epoch }: State,
  counters: number[],
): InvalidationRecord[] | undefined {
  const lines = counters.map((counter) => records.get<InvalidationRecord>(lineKey(epoch, counter)))
  return lines.every((line) => line !== undefined) ? lines : undefined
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
      const lines = behind <= LOG_LINES ? linesAt(records, state, missed()) : undefined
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
      if (line.all) state.floor = counter
      const hasPatterns = line.patterns.length > 0
      if (hasPatterns && state.patterns.push(counter) > PATTERNS) {
        const oldest = state.patterns.shift() ?? 0
        state.floor = Math.max(state.floor, oldest)
        records.delete(lineKey(epoch, oldest))
      }
      records.set(lineKey(epoch, counter), line, hasPatterns ? PATTERN_MS : LINE_MS)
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

  check(tags: readonly string[], { epoch, counter }: Position): Promise<ValidityCheck> {
    return this.backend.transact('read', (records) => {
      const invalid = { valid: false, softenedAt: undefined, patterns: [] }
      const state = records.get<State>('state')
      if (state?.epoch !== epoch || counter < state.floor || counter > state.counter) return invalid
      let softenedAt: number | undefined
      for (const tag of tags) {
        const marker = markerOf(records, state, tag)
        if (!marker || marker.since > counter) return invalid
        if (marker.soft && marker.soft[0] > counter)
          softenedAt = Math.min(softenedAt ?? Infinity, marker.soft[1])
      }
      const patterns = linesAt(
        records,
        state,
        state.patterns.filter((at) => at > counter),
      )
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
