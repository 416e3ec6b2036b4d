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
  readonly variantIndex: VariantIndex | undefined
}

const NO_BODY = Buffer.alloc(0)

function direct(ctx: RequestContext, entry: Entry | undefined): LookupResult {
  return { entry: entry as ResponseEntry | undefined, key: ctx.key, variantIndex: undefined }
}

export function findLocal(ctx: RequestContext): LookupResult {
  const span = ctx.telemetry.span && ctx.mount.engine.entries.local?.tier.span('get')
  const found = findInProcess(ctx)
  span?.set({ 'herdless.found': found.entry !== undefined }).end()
  return found
}

/** Call this after a remote miss or timeout, since a run here may have finished in the meantime. */
export function findAgain(ctx: RequestContext, remote: LookupResult | undefined): LookupResult {
  const local = findInProcess(ctx)
  return local.entry || local.variantIndex ? local : (remote ?? local)
}

function findInProcess(ctx: RequestContext): LookupResult {
  const { engine } = ctx.mount
  const first = engine.entries.peek(ctx.key)
  if (!isVariantIndex(first)) return direct(ctx, first)
  const key = ctx.key + variantOf(first.meta.names, ctx.headers)
  return { entry: engine.entries.peek(key) as ResponseEntry | undefined, key, variantIndex: first }
}

export async function findRemote(
  ctx: RequestContext,
  skipCoalescing = false,
): Promise<LookupResult> {
  const { engine, lastVary } = ctx.mount
  const keyFor = (names: readonly string[]) => ctx.key + variantOf(names, ctx.headers)
  const read = (key: string) => engine.entries.read(key, knownTagSet(ctx), skipCoalescing)
  // The likely variant is fetched together with the index, to save a round trip.
  const guess = keyFor(joinNames(ctx.vary, lastVary.get(ctx.rule) ?? []))
  const guessed = guess === ctx.key ? undefined : read(guess)
  const first = await read(ctx.key)
  if (!isVariantIndex(first)) {
    if (first) lastVary.delete(ctx.rule)
    return direct(ctx, first)
  }
  lastVary.set(ctx.rule, first.meta.names)
  const key = keyFor(first.meta.names)
  const entry = await (key === guess ? guessed : read(key))
  return { entry: entry as ResponseEntry | undefined, key, variantIndex: first }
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

  /** `seen` is the index at the time of the look-up, in case this process holds none now. */
  constructor(
    private readonly ctx: RequestContext,
    vary: readonly string[],
    seen: VariantIndex | undefined,
  ) {
    const { engine } = ctx.mount
    const held = engine.entries.peek(ctx.key)
    const variantIndex = isVariantIndex(held)
      ? held
      : seen && engine.entries.isLive(seen)
        ? seen
        : undefined
    // Names only grow, or responses that differ in `Vary` would keep hiding each other.
    this.names = joinNames(variantIndex?.meta.names ?? [], vary)
    this.variant = variantOf(this.names, ctx.headers)
    this.key = ctx.key + this.variant
    if (variantIndex?.meta.names.length !== this.names.length) return
    const own = digest(this.variant)
    for (const [other, expiresIn] of variantIndex.meta.variants) {
      const expiresAt = variantIndex.createdAt + expiresIn
      if (other !== own && expiresAt > engine.now()) this.#others.push([other, expiresAt])
    }
  }

  get isFull(): boolean {
    return this.#others.length >= this.ctx.mount.limits.variants
  }

  /** Stores the variant and its index. The promise settles when the remote tiers have both. */
  store(entry: ResponseEntry, known: TagSet): Promise<unknown> | undefined {
    const { engine, lastVary } = this.ctx.mount
    const written = engine.entries.write(this.key, entry)
    if (this.names.length === 0) return written
    lastVary.set(this.ctx.rule, this.names)
    const now = engine.now()
    const variants = [...this.#others, [digest(this.variant), heldUntil(entry, now)] as const].map(
      ([id, expiresAt]) => [id, expiresAt - now] as const,
    )
    const span = variants.reduce((longest, [, expiresIn]) => Math.max(longest, expiresIn), 0)
    const variantIndex: VariantIndex = makeEntry({
      tags: known.tags,
      names: known.names,
      meta: { kind: 'directory', names: this.names, variants },
      metaLength: this.names.join().length + 100 * variants.length,
      body: NO_BODY,
      createdAt: now,
      // An index is stale from the start and lives on `revalidateFor`. That way a soft invalidation
      // takes nothing from it, and the later of two indexes counts as the fresher.
      staleAt: now,
      softened: false,
      staleWhileRevalidate: 0,
      staleIfError: 0,
      revalidateFor: Math.max(span, expiryOf(entry) - now),
      readVersion: entry.readVersion,
      source: entry.source,
    })
    const listed = engine.entries.write(this.ctx.key, variantIndex)
    return written && Promise.all([written, listed])
  }
}
