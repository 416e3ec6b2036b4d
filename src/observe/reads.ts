export type InputKind =
  | 'header'
  /** A copy of all the headers, whose reads cannot be seen. */
  | 'copy'
  /** Any name or value in `rawHeaders`. */
  | 'lines'
  /** A cookie in a parsed jar. */
  | 'cookie'
  | 'session'
  /** A field that names a user, which the run read or filled in. */
  | 'identity'
  | 'sign-in'
  /** Anything but a header that splits the entry, under the name that `RequestInputs` knows. */
  | 'input'

export interface Read {
  readonly kind: InputKind
  readonly name: string
  /** The layer that read it first. */
  readonly layer: number
}

// Searching a short list is quicker than hashing. A client can send thousands of cookies, though.
const LONGEST_SEARCHED = 32

/** What one run has read of its request, in order. Every watcher of a run writes to the same list. */
export class Reads {
  list: Read[] = []
  /** It goes up each time the request moves on to another middleware, if that is being watched. */
  layer = 0
  isStopped = false
  hasCopy = false
  #known: Set<string> | undefined

  /** Returns the read, if it is the first of that input. */
  note(kind: InputKind, name: string): Read | undefined {
    if (this.isStopped || this.#has(kind, name)) return undefined
    const read = { kind, name, layer: this.layer }
    this.list.push(read)
    this.hasCopy ||= kind === 'copy'
    this.#known?.add(`${kind} ${name}`)
    return read
  }

  /** Some code has fetched every header. That takes back the reads of single headers that it made. */
  noteCopy(reads: ReadonlySet<Read>): void {
    if (this.isStopped) return
    this.list = this.list.filter((read) => !reads.has(read))
    this.#known = undefined
    this.note('copy', 'headers')
  }

  /** Begins a run's list with those of the earlier reads that still count. */
  restart(counts: (read: Read) => boolean): void {
    this.list = this.list.filter(counts)
    this.#known = undefined
    this.isStopped = this.hasCopy = false
  }

  #has(kind: InputKind, name: string): boolean {
    if (this.list.length > LONGEST_SEARCHED) {
      this.#known ??= new Set(this.list.map((read) => `${read.kind} ${read.name}`))
      return this.#known.has(`${kind} ${name}`)
    }
    for (const read of this.list) if (read.name === name && read.kind === kind) return true
    return false
  }
}
