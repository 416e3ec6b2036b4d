import { digest } from '../../entry/digest.js'
import { type Entry, expiryOf, makeEntry, servableUntil } from '../../entry/entry.js'
import type { TagSet } from '../../entry/invalidation.js'
import { joinNames, variantOf } from '../../http/vary.js'
import { type RequestContext, knownTagSet } from '../request/context.js'
import { type VariantIndex, isVariantIndex, type ResponseEntry } from '../stored/response-entry.js'

/** The result of a look-up. */
export interface LookupResult {
  readonly entry: ResponseEntry | undefined
  /** Where the entry is, or would be. */
  readonly key: string
  readonly directory: VariantIndex | undefined
}

const NO_BODY = Buffer.alloc(0)

function direct(ask: RequestContext, entry: Entry | undefined): LookupResult {
  return { entry: entry as ResponseEntry | undefined, key: ask.key, directory: undefined }
}

export function findNear(ask: RequestContext): LookupResult {
  const span = ask.journey.span && ask.site.engine.near?.tier.span('get')
  const found = findAtHand(ask)
  span?.set({ 'herdless.found': found.entry !== undefined }).end()
  return found
}

/** After a far miss or timeout: a run in this process may have landed meanwhile. */
export function findAgain(ask: RequestContext, far: LookupResult | undefined): LookupResult {
  const near = findAtHand(ask)
  return near.entry || near.directory ? near : (far ?? near)
}

function findAtHand(ask: RequestContext): LookupResult {
  const { engine } = ask.site
  const first = engine.peek(ask.key)
  if (!isVariantIndex(first)) return direct(ask, first)
  const key = ask.key + variantOf(first.meta.names, ask.headers)
  return { entry: engine.peek(key) as ResponseEntry | undefined, key, directory: first }
}

export async function findFar(ask: RequestContext, anew = false): Promise<LookupResult> {
  const { engine, lastVary } = ask.site
  const keyFor = (names: readonly string[]) => ask.key + variantOf(names, ask.headers)
  const read = (key: string) => engine.read(key, knownTagSet(ask), anew)
  // The likely variant is fetched beside the directory, and not a round trip after it.
  const guess = keyFor(joinNames(ask.vary, lastVary.get(ask.rule) ?? []))
  const guessed = guess === ask.key ? undefined : read(guess)
  const first = await read(ask.key)
  if (!isVariantIndex(first)) {
    if (first) lastVary.delete(ask.rule)
    return direct(ask, first)
  }
  lastVary.set(ask.rule, first.meta.names)
  const key = keyFor(first.meta.names)
  const entry = await (key === guess ? guessed : read(key))
  return { entry: entry as ResponseEntry | undefined, key, directory: first }
}

/** A variant that is only kept to be revalidated gives up its place, unless it never had more. */
function heldUntil(entry: Entry, now: number): number {
  return servableUntil(entry) > now ? servableUntil(entry) : expiryOf(entry)
}

/** Where a response goes among the variants of its entry. */
export class VariantSlot {
  readonly names: readonly string[]
  readonly variant: string
  readonly key: string
  /** The other live variants, with the times at which they expire. */
  readonly #others: [digest: string, expiresAt: number][] = []

  /** `seen` is the directory at the time of the look-up, in case this process holds none now. */
  constructor(
    private readonly ask: RequestContext,
    vary: readonly string[],
    seen: VariantIndex | undefined,
  ) {
    const { engine } = ask.site
    const held = engine.peek(ask.key)
    const directory = isVariantIndex(held) ? held : seen && engine.isLive(seen) ? seen : undefined
    // Names only grow, or responses that differ in `Vary` would keep hiding each other.
    this.names = joinNames(directory?.meta.names ?? [], vary)
    this.variant = variantOf(this.names, ask.headers)
    this.key = ask.key + this.variant
    if (directory?.meta.names.length !== this.names.length) return
    const own = digest(this.variant)
    for (const [other, expiresIn] of directory.meta.variants) {
      const expiresAt = directory.bornAt + expiresIn
      if (other !== own && expiresAt > engine.now()) this.#others.push([other, expiresAt])
    }
  }

  get isFull(): boolean {
    return this.#others.length >= this.ask.site.limits.variants
  }

  /** Settles when the far tiers have it. */
  store(entry: ResponseEntry, known: TagSet): Promise<unknown> | undefined {
    const { engine, lastVary } = this.ask.site
    const written = engine.write(this.key, entry)
    if (this.names.length === 0) return written
    lastVary.set(this.ask.rule, this.names)
    const now = engine.now()
    const variants = [...this.#others, [digest(this.variant), heldUntil(entry, now)] as const].map(
      ([id, expiresAt]) => [id, expiresAt - now] as const,
    )
    const span = variants.reduce((longest, [, expiresIn]) => Math.max(longest, expiresIn), 0)
    const directory: VariantIndex = makeEntry({
      tags: known.tags,
      names: known.names,
      meta: { kind: 'directory', names: this.names, variants },
      metaLength: this.names.join().length + 100 * variants.length,
      body: NO_BODY,
      bornAt: now,
      // Always stale and living on a window, so that a soft invalidation takes nothing from it,
      // and of two directories the later one counts as the fresher.
      staleAt: now,
      softened: false,
      staleWhileRevalidate: 0,
      staleIfError: 0,
      revalidateFor: Math.max(span, expiryOf(entry) - now),
      stamp: entry.stamp,
      source: entry.source,
    })
    const listed = engine.write(this.ask.key, directory)
    return written && Promise.all([written, listed])
  }
}
