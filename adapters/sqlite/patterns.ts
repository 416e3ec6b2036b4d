import type { TagSet } from '../../src/entry/invalidation.js'
import { anchorOf, BUCKET_BYTES, BUCKETS, prefixHashes, stemsOf } from '../../src/fleet/anchors.js'
import type { InvalidationRecord, ValidityCheck } from '../../src/fleet/coordinator.js'
import { lineKey, linesAt, type Records } from './records.js'

/** Release 0.1.0 knows only `floor` and `patterns`, so they are kept up beside the index. */
export interface PatternState {
  readonly epoch: string
  readonly counter: number
  /** Entries stored before this log position are invalid for a reader without the index. */
  floor: number
  /** The log positions of the latest records that contain patterns. */
  patterns: number[]
  index?: {
    /** `floor` as the index last saw it. If it differs, the index has missed something. */
    readonly knownFloor: number
    readonly floor: number
    /** The index has every pattern up to this position. */
    readonly filed: number
    /** A `1` for each bucket that exists, so that the loss of one shows. */
    readonly used: string
  }
}

interface Bucket {
  /** Patterns up to this position may have been dropped. */
  readonly lost: number
  /** The newest first. */
  readonly items: (readonly [
    position: number,
    hash: number,
    text: string,
    soft: boolean,
    at: number,
  ])[]
}

const LISTED = 256
const ITEM_BYTES = 48

const bucketKey = (number: number) => `p:${number}`

function indexOf({ index, floor }: PatternState) {
  const { filed = 0, used = '' } = index ?? {}
  return { filed, used, floor: index?.knownFloor === floor ? index.floor : floor }
}

/** The patterns that a process of release 0.1.0 has added. Undefined if one of them is lost. */
function unfiled(records: Records, state: PatternState, after: number) {
  const since = Math.max(after, indexOf(state).filed)
  const positions = state.patterns.filter((position) => position > since)
  return linesAt(records, state.epoch, positions)?.map((line, at) => ({
    ...line,
    position: positions[at] ?? 0,
  }))
}

/** Takes note of the record at the state's counter, if it has patterns or covers everything. */
export function fileRecord(records: Records, state: PatternState, line: InvalidationRecord): void {
  if (!line.all && line.patterns.length === 0) return
  const { counter } = state
  const index = indexOf(state)
  const earlier = unfiled(records, state, 0)
  if (line.all) state.floor = counter
  if (line.all || !earlier) index.floor = counter

  for (const { patterns, soft, at, position } of [
    ...(earlier ?? []),
    { ...line, position: counter },
  ]) {
    for (const text of patterns) {
      const hash = prefixHashes(anchorOf(text)).at(-1) ?? 0
      const number = hash % BUCKETS
      const isUsed = index.used[number] === '1'
      const old = isUsed ? records.get<Bucket>(bucketKey(number)) : { lost: 0, items: [] }
      const others = old?.items.filter((item) => item[2] !== text || item[3] !== soft) ?? []
      const items: Bucket['items'] = [[position, hash, text, soft, at], ...others]
      let bytes = 0
      const over = items.findIndex((item) => (bytes += ITEM_BYTES + item[2].length) > BUCKET_BYTES)
      const lost = Math.max(old?.lost ?? counter, items[over]?.[0] ?? 0)
      records.set(bucketKey(number), { lost, items: over < 0 ? items : items.slice(0, over) })
      index.used = `${index.used.padEnd(number, '0').slice(0, number)}1${index.used.slice(number + 1)}`
    }
  }

  if (!line.all && state.patterns.push(counter) > LISTED) {
    const oldest = state.patterns.shift() ?? 0
    state.floor = Math.max(state.floor, oldest)
    records.delete(lineKey(state.epoch, oldest))
  }
  state.index = { ...index, knownFloor: state.floor, filed: counter }
}

/** The patterns after `position` that may cover an entry. Undefined if that cannot be told. */
export function patternsFor(
  records: Records,
  state: PatternState,
  tagSet: TagSet,
  position: number,
): ValidityCheck['patterns'] | undefined {
  const { floor, filed, used } = indexOf(state)
  const found: ValidityCheck['patterns'][number][] | undefined = unfiled(records, state, position)
  if (!found || position < floor) return undefined
  if (filed <= position) return found
  const hashes = new Set([0, ...stemsOf(tagSet).flatMap(prefixHashes)])
  for (const number of new Set(Array.from(hashes, (hash) => hash % BUCKETS))) {
    if (used[number] !== '1') continue
    const bucket = records.get<Bucket>(bucketKey(number))
    if (!bucket || bucket.lost > position) return undefined
    for (const [own, hash, text, soft, at] of bucket.items)
      if (own > position && hashes.has(hash)) found.push({ patterns: [text], soft, at })
  }
  return found
}
