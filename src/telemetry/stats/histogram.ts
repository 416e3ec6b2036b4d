/** A latency summary in milliseconds. Percentiles are accurate to within 5%. */
export interface Latency {
  /** How many operations were timed. */
  readonly count: number
  readonly mean: number
  readonly p50: number
  readonly p95: number
  readonly p99: number
}

// With these bounds there are at most 256 buckets.
const STEPS_TO_DOUBLE = 8
const SHORTEST = 2 ** -10
const LONGEST = 2 ** 22

/** A histogram of durations with logarithmic buckets. Only the range in use takes memory. */
export class Histogram {
  #count = 0
  #sum = 0
  #min = Infinity
  #max = 0
  /** The counts of consecutive buckets, starting at bucket `#first`. */
  readonly #counts: number[] = []
  #first = 0

  get isEmpty(): boolean {
    return this.#count === 0
  }

  add(ms: number): void {
    const bucket = Math.floor(
      Math.log2(Math.min(Math.max(ms, SHORTEST), LONGEST)) * STEPS_TO_DOUBLE,
    )
    this.#put(bucket, 1)
    this.#count++
    this.#sum += ms
    if (ms < this.#min) this.#min = ms
    if (ms > this.#max) this.#max = ms
  }

  toJSON(): number[] {
    return this.isEmpty ? [] : [this.#sum, this.#min, this.#max, this.#first, ...this.#counts]
  }

  /** Merges in the `toJSON` output of another histogram, which may come from another process. */
  mergeJSON([sum = 0, min = Infinity, max = 0, first = 0, ...counts]: readonly number[]): this {
    counts.forEach((count, at) => this.#put(first + at, count))
    this.#count = counts.reduce((all, count) => all + count, this.#count)
    this.#sum += sum
    this.#min = Math.min(this.#min, min)
    this.#max = Math.max(this.#max, max)
    return this
  }

  merge(other: Histogram): void {
    this.mergeJSON(other.toJSON())
  }

  summary(): Latency {
    const at = (share: number) => {
      let left = Math.ceil(share * this.#count)
      const bucket = this.#first + this.#counts.findIndex((count) => (left -= count) <= 0)
      return Math.min(Math.max(2 ** ((bucket + 0.5) / STEPS_TO_DOUBLE), this.#min), this.#max)
    }
    const count = this.#count
    return { count, mean: this.#sum / count, p50: at(0.5), p95: at(0.95), p99: at(0.99) }
  }

  #put(bucket: number, count: number): void {
    if (this.#counts.length === 0) this.#first = bucket
    for (; bucket < this.#first; this.#first--) this.#counts.unshift(0)
    const at = bucket - this.#first
    while (at >= this.#counts.length) this.#counts.push(0)
    this.#counts[at] = (this.#counts[at] ?? 0) + count
  }
}
