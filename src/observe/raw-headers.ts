import { isCalledByNode } from '../host/node.js'
import { Property, type Watch, watch, type Watcher } from '../host/watch.js'
import type { Read, Reads } from './reads.js'

const RAW_HEADERS = new Property('rawHeaders', { isOnEveryMiss: true })

interface Run {
  /** False while it is the cache or an outer layer that has the request. */
  readonly isRunning: boolean
}

/** Notes what a run reads of `rawHeaders`, from which adapters such as Hono's build a web `Request`. */
export class RawHeadersWatcher implements Watcher {
  readonly #watch: Watch | undefined
  #view: LinesView | undefined

  constructor(
    incoming: object,
    private readonly reads: Reads,
    private readonly run: Run,
  ) {
    this.#watch = watch(incoming, RAW_HEADERS, this)
  }

  read(lines: unknown): unknown {
    if (this.reads.isStopped || !Array.isArray(lines) || !this.run.isRunning) return lines
    // Node reads the lines to make `headersDistinct`.
    if (this.#watch && isCalledByNode(this.#watch.property.get)) return lines
    if (this.#view?.lines !== lines) this.#view = new LinesView(lines as string[], this.reads)
    return this.#view.proxy
  }

  write(given: unknown): unknown {
    return this.#view && given === this.#view.proxy ? this.#view.lines : given
  }
}

/** Fetching a value is a read of its header, unless one pass over the lines fetches them all. */
class LinesView implements ProxyHandler<string[]> {
  readonly proxy: string[]
  /** HTTP/2's pseudo-headers are left out, since the key covers them and most copies skip them. */
  readonly #count: number
  readonly #names = new Set<number>()
  /** The values that the current pass has fetched, with the reads that a whole copy takes back. */
  readonly #pass = new Map<number, Read | undefined>()
  #last = 0

  constructor(
    readonly lines: string[],
    private readonly reads: Reads,
  ) {
    this.#count = lines.filter((line, at) => at % 2 === 0 && isHeaderName(line)).length
    // The formal target is the array itself, so that `Array.isArray` and `concat` see an array.
    this.proxy = new Proxy(lines, this)
  }

  get(lines: string[], key: string | symbol): unknown {
    const at = typeof key === 'string' ? Number(key) : NaN
    const name = Number.isInteger(at) ? lines[at - (at % 2)] : undefined
    if (isHeaderName(name)) {
      this.reads.note('lines', 'headers')
      if (at % 2 === 0) this.#noteName(at)
      else this.#noteValue(at, name.toLowerCase())
    }
    return Reflect.get(lines, key)
  }

  /** A search that reaches the end may be for an absent header, whose name cannot be seen. */
  #noteName(at: number): void {
    if (this.#names.add(at).size >= this.#count) this.reads.note('copy', 'headers')
  }

  #noteValue(at: number, name: string): void {
    const pass = this.#pass
    if (at <= this.#last) pass.clear()
    this.#last = at
    pass.set(at, this.reads.note('header', name))
    if (pass.size < this.#count) return
    this.reads.noteCopy(new Set([...pass.values()].filter((read) => read !== undefined)))
    pass.clear()
  }
}

const isHeaderName = (line: unknown): line is string =>
  typeof line === 'string' && !line.startsWith(':')
