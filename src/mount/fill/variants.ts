import { EVICTED } from '../../engine/departures.js'
import { digest } from '../../entry/digest.js'
import { expiryOf, makeEntry } from '../../entry/entry.js'
import type { TagSet } from '../../entry/invalidation.js'
import { joinNames } from '../../http/vary.js'
import { type RequestContext, variantFor } from '../match/context.js'
import { isOwn } from '../read/find.js'
import { isVariantIndex, type ResponseEntry, type VariantIndex } from '../stored/response-entry.js'

const NO_BODY = Buffer.alloc(0)

/** Where a response goes among the variants of its entry. */
export class VariantKey {
  readonly names: readonly string[]
  readonly variant: string
  readonly key: string
  readonly #index: VariantIndex | undefined

  /** `seen` is the index at the time of the look-up, in case this process holds none now. */
  constructor(
    private readonly ctx: RequestContext,
    vary: readonly string[],
    seen: VariantIndex | undefined,
  ) {
    const { entries } = ctx.mount.engine
    const held = entries.peek(ctx.key)
    if (isVariantIndex(held) && isOwn(ctx, held)) this.#index = held
    else if (seen && entries.isLive(seen)) this.#index = seen
    // Names only grow, or responses that differ in `Vary` would keep hiding each other.
    this.names = joinNames(this.#index?.meta.names ?? [], vary)
    this.variant = variantFor(ctx, this.names)
    this.key = ctx.key + this.variant
  }

  /** Stores the variant and its index. The promise settles when the remote tiers have both. */
  store(entry: ResponseEntry, known: TagSet): Promise<unknown> | undefined {
    const { ctx, names } = this
    const { engine, lastVary, variantUse, limits } = ctx.mount
    const written = engine.entries.write(this.key, entry)
    if (names.length === 0) return written
    lastVary.set(ctx.rule, names)
    const evicted = variantUse.add(ctx.key, this.key, limits.variants)
    if (evicted) void engine.entries.remove(evicted, known, entry.source.route, EVICTED)

    const now = engine.now()
    const own = [digest(this.variant), expiryOf(entry) - now] as const
    const gone = [own[0], evicted && digest(evicted.slice(ctx.key.length))]
    const others = this.#listed(now).filter(
      ([id, expiresIn]) => expiresIn > 0 && !gone.includes(id),
    )
    const variants = [...others, own].slice(-limits.variants)
    const index: VariantIndex = makeEntry({
      tags: known.tags,
      names: known.names,
      meta: { kind: 'directory', names, variants, owner: ctx.owner },
      metaLength: names.join().length + 100 * variants.length,
      body: NO_BODY,
      createdAt: now,
      // An index is stale from the start and lives on `revalidateFor`. That way a soft invalidation
      // takes nothing from it, and the later of two indexes counts as the fresher.
      staleAt: now,
      softened: false,
      staleWhileRevalidate: 0,
      staleIfError: 0,
      revalidateFor: Math.max(own[1], ...others.map(([, expiresIn]) => expiresIn)),
      readVersion: entry.readVersion,
      source: entry.source,
    })
    const listed = engine.entries.write(ctx.key, index)
    return written && Promise.all([written, listed])
  }

  /** The variants in the current index. When a name is added, none of them can be found any more. */
  #listed(now: number): (readonly [digest: string, expiresIn: number])[] {
    const index = this.#index
    if (index?.meta.names.length !== this.names.length) return []
    return index.meta.variants.map(([id, expiresIn]) => [id, index.createdAt + expiresIn - now])
  }
}
