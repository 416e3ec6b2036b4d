import { setImmediate as nextTurn } from 'node:timers/promises'

/** Work that yields wherever it should give the event loop a turn. */
export type Sliced<Result> = Generator<void, Result, void>

/** Runs the first slice at once, and each further one in its own turn of the event loop. */
export async function inSlices<Result>(work: Sliced<Result>): Promise<Result> {
  for (;;) {
    const step = work.next()
    if (step.done) return step.value
    await nextTurn()
  }
}

/** Counts work in any unit, and says when a slice is full. */
export class SliceMeter {
  #used = 0

  constructor(private readonly perSlice: number) {}

  /** Returns true if the caller should yield now. */
  spend(amount: number): boolean {
    if ((this.#used += amount) < this.perSlice) return false
    this.#used = 0
    return true
  }
}

const SORTED_AT_ONCE = 1024

/** A stable merge sort. It spends one unit of `meter` for each comparison. */
export function* sorted<Item>(
  items: readonly Item[],
  order: (a: Item, b: Item) => number,
  meter: SliceMeter,
): Sliced<Item[]> {
  if (items.length <= SORTED_AT_ONCE) {
    if (meter.spend(items.length * Math.log2(items.length + 1))) yield
    return items.toSorted(order)
  }
  const left = yield* sorted(items.slice(0, items.length >> 1), order, meter)
  const right = yield* sorted(items.slice(left.length), order, meter)
  const merged: Item[] = []
  let [inLeft, inRight] = [0, 0]
  while (inLeft < left.length && inRight < right.length) {
    const isRightFirst = order(left[inLeft] as Item, right[inRight] as Item) > 0
    merged.push((isRightFirst ? right[inRight++] : left[inLeft++]) as Item)
    if (meter.spend(1)) yield
  }
  return merged.concat(left.slice(inLeft), right.slice(inRight))
}
