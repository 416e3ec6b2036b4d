import { createHash } from 'node:crypto'
import { digest } from '../entry/digest.js'
import { type Sliced, SliceMeter } from '../time/slices.js'
import type { SteadyClock } from '../time/steady-clock.js'
import { BODY, flatten, type Text, textOf, VALUE_COST } from './parts.js'

/** One answer, in the form in which it is compared with another. */
export interface Sample {
  readonly status?: number
  /** The handler's headers, by lower-case name. */
  readonly headers?: ReadonlyMap<string, string>
  /** Matches the headers that the cache has rewritten in this entry. */
  readonly ignored?: RegExp
  readonly body: Buffer
  /** The body as data, or as plain bytes if it has no structure. It may throw. */
  decode(): unknown
  /** When its run began and ended, on the wall clock. */
  readonly ran: readonly [from: number, to: number]
}

/** The wall times of a run that ended at `endedAt` on the cache's clock. */
export function ranAt(clock: SteadyClock, endedAt: number, costMs: number): Sample['ran'] {
  const to = endedAt + clock.wall() - clock.now()
  return [to - costMs, to]
}

/** The value of a part that differs only in showing the time of its own run. */
export const CLOCK = 'clock'

export const STATUS = 'status'
const MAX_DIFFERENCES = 24

/** Searching this many characters for times takes a few milliseconds. */
const CHARACTERS_IN_A_SLICE = 65_536
const NOTE_COST = 8 * VALUE_COST

function* bodyParts(sample: Sample, meter: SliceMeter): Sliced<Map<string, Text>> {
  // Decoding cannot be split, so a large body gets a turn of its own for it.
  if (meter.spend(sample.body.length)) yield
  let data: unknown = sample.body
  try {
    data = sample.decode()
  } catch {
    // It is compared as bytes.
  }
  if (meter.spend(sample.body.length)) yield
  if (Buffer.isBuffer(data)) return new Map([[BODY, yield* textOf(data, meter)]])
  return yield* flatten(data, meter)
}

const TIMES = /(?<!\d)(?:\d\d?:(\d\d):(\d\d)(\.\d+)?|(\d{13})|(\d{10})(\.\d+)?)(?!\d)/g
// Every time zone is a whole number of quarter hours away from UTC.
const QUARTER_MS = 900_000
const SLACK_MS = 3

/** Replaces each time of day or Unix time that falls within the run. */
function withoutClock(text: string, [from, to]: Sample['ran']): string {
  return text.replace(TIMES, (whole, ...groups: (string | undefined)[]) => {
    const [minute, second, fraction, unixMs, unix, unixFraction] = groups
    const isPrecise = (fraction ?? unixMs ?? unixFraction) !== undefined
    const earliest = from - SLACK_MS - (isPrecise ? 0 : 1000)
    const ms = minute
      ? 1000 * (60 * Number(minute) + Number(`${second}${fraction ?? ''}`))
      : Number(unixMs ?? 1000 * Number(`${unix}${unixFraction ?? ''}`))
    const since = minute
      ? (((ms - earliest) % QUARTER_MS) + QUARTER_MS) % QUARTER_MS
      : ms - earliest
    return since >= 0 && earliest + since <= to + SLACK_MS ? '\0' : whole
  })
}

function* digestWithoutClock(text: Text, { ran }: Sample, meter: SliceMeter): Sliced<string> {
  const hash = createHash('sha256')
  for (const piece of text) {
    hash.update(withoutClock(piece, ran), 'utf16le')
    if (meter.spend(piece.length)) yield
  }
  return hash.digest('base64url')
}

function* isSame(was: Text, is: Text, meter: SliceMeter): Sliced<boolean> {
  if (was.length !== is.length) return false
  for (const [at, piece] of was.entries()) {
    if (piece !== is[at]) return false
    if (meter.spend(piece.length / 8)) yield
  }
  return true
}

/** A key that only one answer has may well be data, so the path ends before it. */
function sharedPath(path: string, other: ReadonlyMap<string, Text>): string {
  if (other.has(path)) return path
  const steps = path.match(/^\$|\[\*\]|\.[^.[]+/g) ?? []
  const count = steps.findIndex((_, at) => !other.has(steps.slice(0, at + 1).join('')))
  if (count <= 0) return BODY
  return steps.slice(0, count).join('') + (steps[count] === '[*]' ? '' : '.*')
}

/**
 * Names the parts in which a real answer differs from the cached one. Each comes with a digest of
 * its real value, or with `CLOCK`.
 */
export function* differencesOf(cached: Sample, real: Sample): Sliced<Map<string, string>> {
  if (cached.status !== real.status) return new Map([[STATUS, String(real.status)]])
  const meter = new SliceMeter(CHARACTERS_IN_A_SLICE)
  const found = new Map<string, string>()

  function* note(part: string, was: Text | undefined, is: Text | undefined): Sliced<void> {
    if (was && is && (yield* isSame(was, is, meter))) return
    const plain = is && (yield* digestWithoutClock(is, real, meter))
    const isClock = was && is && plain === (yield* digestWithoutClock(was, cached, meter))
    const name = found.has(part) || found.size < MAX_DIFFERENCES ? part : BODY
    const before = found.get(name)
    if (isClock) found.set(name, before ?? CLOCK)
    else found.set(name, digest(`${before === CLOCK ? undefined : before} ${plain}`).slice(0, 12))
    if (meter.spend(NOTE_COST)) yield
  }

  const names = new Set([...(cached.headers?.keys() ?? []), ...(real.headers?.keys() ?? [])])
  for (const name of names) {
    const [was, is] = [cached.headers?.get(name), real.headers?.get(name)]
    if (was === is || cached.ignored?.test(name)) continue
    yield* note(`header:${name}`, was === undefined ? was : [was], is === undefined ? is : [is])
  }
  if (cached.body.equals(real.body)) return found

  const inHeaders = found.size
  const was = yield* bodyParts(cached, meter)
  const is = yield* bodyParts(real, meter)
  for (const [path, text] of is) yield* note(sharedPath(path, was), was.get(path), text)
  for (const [path, text] of was)
    if (!is.has(path)) yield* note(sharedPath(path, is), text, undefined)
  // The same fields in another order, or digits that JSON.parse rounds away, still reach a client.
  if (found.size === inHeaders && real.status !== undefined && !is.has(BODY) && !was.has(BODY))
    yield* note(BODY, yield* textOf(cached.body, meter), yield* textOf(real.body, meter))
  return found
}
