import { type Kind, Tally } from './tally.js'

/**
 * Older time slices are merged into longer ones, so an hour needs only about fifty. Each length
 * must divide the next.
 */
const GRAINS = [
  { length: 5000, upToAge: 60_000 },
  { length: 30_000, upToAge: 600_000 },
  { length: 150_000, upToAge: 3_600_000 },
] as const

export const LONGEST_WINDOW = GRAINS[2].upToAge

interface Slice {
  /** `start` and `end` are in milliseconds since the history began. */
  readonly start: number
  readonly end: number
  readonly tallies: Map<string, Tally>
}

function tallyIn(tallies: Map<string, Tally>, kind: Kind): Tally {
  let tally = tallies.get(kind.id)
  if (!tally) tallies.set(kind.id, (tally = new Tally(kind)))
  return tally
}

function pour(from: Map<string, Tally>, into: Map<string, Tally>): void {
  for (const tally of from.values()) tallyIn(into, tally.kind).merge(tally)
}

/** Tallies over time. It needs no timer, because new slices are started as events arrive. */
export class History {
  /** Oldest first. */
  #slices: Slice[] = []
  readonly #older = new Map<string, Tally>()
  /** The last tally used, cached because consecutive events tend to be of the same kind. */
  #last: Tally | undefined
  #lastUntil = 0

  constructor(readonly startedAt: number) {}

  /** Returns the tally in which to count an event of this kind at this time. */
  tally(kind: Kind, at: number): Tally {
    const now = at - this.startedAt
    if (now < this.#lastUntil && this.#last?.kind === kind) return this.#last
    const latest = this.#slices.at(-1)
    const slice = latest && now < latest.end ? latest : this.#turn(now)
    this.#lastUntil = slice.end
    return (this.#last = tallyIn(slice.tallies, kind))
  }

  /**
   * Sums the tallies in a window. The window is widened to whole slices, so the time that is
   * actually covered is returned too.
   */
  read(at: number, window = Infinity): { tallies: Tally[]; covered: number } {
    const now = at - this.startedAt
    const slices = this.#slices.filter(({ end }) => end > now - window)
    const all = new Map<string, Tally>()
    if (window === Infinity) pour(this.#older, all)
    for (const { tallies } of slices) pour(tallies, all)
    const from = Math.max(0, Math.min(now - window, slices[0]?.start ?? now))
    return { tallies: [...all.values()], covered: now - from }
  }

  /** Returns the slices in a window. `from` and `to` are in milliseconds before `at`. */
  slices(at: number, window: number): { from: number; to: number; tallies: Tally[] }[] {
    const now = at - this.startedAt
    return this.#slices
      .filter(({ end }) => end > now - window)
      .map(({ start, end, tallies }) => ({
        from: now - start,
        to: Math.max(0, now - end),
        tallies: [...tallies.values()],
      }))
  }

  #turn(now: number): Slice {
    const kept: Slice[] = []
    for (const slice of this.#slices) {
      const grain = GRAINS.find(({ upToAge }) => now - endOf(slice, upToAge) < upToAge)
      if (!grain) {
        pour(slice.tallies, this.#older)
        continue
      }
      const start = slice.start - (slice.start % grain.length)
      const previous = kept.at(-1)
      if (previous && previous.end > slice.start) pour(slice.tallies, previous.tallies)
      else
        kept.push({ start, end: Math.max(slice.end, start + grain.length), tallies: slice.tallies })
    }
    const start = now - (now % GRAINS[0].length)
    const slice = { start, end: start + GRAINS[0].length, tallies: new Map<string, Tally>() }
    this.#slices = [...kept, slice]
    return slice
  }
}

/**
 * The end of the longer slice that this one would merge into. A slice is merged only when that
 * whole period is old enough.
 */
function endOf({ start }: Slice, upToAge: number): number {
  const { length } = GRAINS.find((grain) => grain.upToAge > upToAge) ?? GRAINS[2]
  return start - (start % length) + length
}
