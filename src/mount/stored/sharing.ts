import type { Engine } from '../../engine/engine.js'
import { digest } from '../../entry/digest.js'
import { makeEntry } from '../../entry/entry.js'
import { invalidationOf, tagSetOf } from '../../entry/invalidation.js'
import { BoundedMap } from '../../eviction/bounded-map.js'
import type { ResponseEntry } from './response-entry.js'

/** So many callers of a route are run for real before any is given an anonymous caller's entry. */
const FIRST_CALLERS = 3
/** A route that differed is tried again after this long, since its code may have changed. */
const PER_CALLER_MS = 24 * 3_600_000
const MAX_BYTES = 8 * 2 ** 20
const MAX_ROUTES = 4096
const MAX_NAMES = 128

const NO_TAGS = tagSetOf({})

/** The tag of the anonymous callers' entries for a route. */
export const sharingTag = (subject: string) => `anonymous:${digest(subject).slice(0, 16)}`

/**
 * Evidence that callers with credentials get the same response as anonymous ones. A handler may know
 * its caller in a way that cannot be observed, so only a comparison can show that.
 */
export class Sharing {
  /** For each entry's id, what the callers had whose own runs gave the same response. */
  readonly #confirmed = new BoundedMap<Set<string>>(Infinity, MAX_BYTES)
  readonly #callers = new BoundedMap<Set<string>>(MAX_ROUTES)
  readonly #perCallerUntil = new BoundedMap<number>(MAX_ROUTES)

  constructor(private readonly engine: Engine) {}

  /** True if a caller of this `shape` may be given the entry. */
  allows({ meta }: ResponseEntry, shape: () => readonly string[]): boolean {
    const confirmed = this.#confirmed.get(meta.id)
    if (!confirmed || (this.#callers.get(meta.subject ?? '')?.size ?? 0) < FIRST_CALLERS)
      return false
    return !this.#isPerCaller(meta.subject ?? '') && shape().every((name) => confirmed.has(name))
  }

  /** A real run for `caller` has given the entry's response. */
  async matched({ meta }: ResponseEntry, caller: string, shape: readonly string[]): Promise<void> {
    const { entries } = this.engine
    const { id, subject = '' } = meta
    // Another process may have seen a difference.
    if (entries.remote && (await entries.read(keyOf(subject), NO_TAGS))) return
    const names = new Set([...(this.#confirmed.get(id) ?? []), ...shape])
    if (names.size > MAX_NAMES) return
    this.#confirmed.set(id, names, 300 + 2 * [...names].join().length + 50 * names.size)
    const callers = this.#callers.get(subject) ?? new Set<string>()
    if (callers.size < FIRST_CALLERS) this.#callers.set(subject, callers.add(digest(caller)))
  }

  /** A real run has given another response, though it read nothing that the entry's run did not. */
  differed({ meta, source }: ResponseEntry): void {
    const { engine } = this
    const { subject = '' } = meta
    if (this.#isPerCaller(subject)) return
    const now = engine.now()
    this.#perCallerUntil.set(subject, now + PER_CALLER_MS)
    engine.reporter.warn(
      `${source.route ?? 'a route'} gave a caller with credentials another response than it gives ` +
        'anonymous ones, for no reason that could be observed. Such callers now each get an entry ' +
        'of their own. A time or a random value in the response has this effect too.',
    )
    if (!engine.entries.remote) return
    const marker = makeEntry({
      ...NO_TAGS,
      meta: { kind: 'directory', names: [], variants: [] },
      metaLength: 0,
      body: Buffer.alloc(0),
      createdAt: now,
      staleAt: now,
      softened: false,
      staleWhileRevalidate: 0,
      staleIfError: 0,
      revalidateFor: PER_CALLER_MS,
      readVersion: engine.invalidations.readVersion(),
      source,
    })
    // What the other processes have confirmed goes with the entries, and they then find the marker.
    const entriesOfRoute = invalidationOf({ tags: [sharingTag(subject)] })
    void Promise.resolve(engine.entries.write(keyOf(subject), marker)).then(
      () => engine.closing || engine.invalidations.invalidate(entriesOfRoute, { cause: 'code' }),
    )
  }

  #isPerCaller(subject: string): boolean {
    return (this.#perCallerUntil.get(subject) ?? 0) > this.engine.now()
  }
}

const keyOf = (subject: string) => `per-caller:${subject}`
