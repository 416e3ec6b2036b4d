import { currentScope } from '../dependencies/scope.js'
import type { ReadKind } from '../engine/remote-tiers.js'
import type { ReadVersion } from '../entry/entry.js'
import type { Attempt, Flight } from '../flight/flight.js'
import type { RunLimit } from '../flight/run-limit.js'
import type { RunPermit } from '../flight/run-permit.js'
import { limitsOf, retryAfter } from '../read-through/admission.js'
import { Commit } from '../read-through/commit.js'
import { isDueForRefresh, type Usability } from '../read-through/freshness.js'
import {
  type Answer,
  type Decision,
  type Source as ReadSource,
  ReadThrough,
} from '../read-through/read-through.js'
import type { Span } from '../telemetry/span.js'
import type { Deadline } from '../time/deadline.js'
import type { ValueContext } from './context.js'
import { slide, suits, usabilityOf } from './freshness.js'
import { load, type Loaded, openFlight, timeoutOf } from './load.js'
import type { ValueEntry } from './pack.js'
import { reload } from './reload.js'
import type { ValueResult } from './report.js'
import type { Source } from './source.js'
import { valueIn } from './unpack.js'

interface FoundValue {
  readonly entry: ValueEntry | undefined
  readonly tier?: string | undefined
  /** `decide` leaves it here, since an entry that cannot be unpacked is a miss. */
  value?: unknown
}

const MISS: ValueResult = { result: 'miss' }

/**
 * Takes one call through the cache. Without a source it only looks, and a stale value does not
 * count. With `isUse` false, a sliding expiry stays where it is. The promise never rejects.
 */
export function lookUpValue(
  ctx: ValueContext,
  source: Source | undefined,
  isUse = true,
): Promise<ValueResult> {
  return new Promise((resolve) => new ValueLookup(ctx, source, isUse, resolve).start())
}

class ValueLookup implements ReadSource<FoundValue, Loaded> {
  readonly deadline: Deadline
  readonly span: Span | undefined
  readVersion!: ReadVersion
  readonly #trip: ReadThrough<FoundValue, Loaded>
  /** The call comes from this value's own loader, so that a wait would be a wait for itself. */
  readonly #isRecursive: boolean

  constructor(
    private readonly ctx: ValueContext,
    private readonly source: Source | undefined,
    private readonly isUse: boolean,
    private readonly resolve: (result: ValueResult) => void,
  ) {
    this.#trip = new ReadThrough(ctx, this)
    this.deadline = currentScope()?.deadlineFor(ctx.engine) ?? ctx.engine.deadline()
    this.span = ctx.engine.reporter.tracing.active()
    this.#isRecursive = currentScope()?.load?.ids.includes(ctx.id) ?? false
  }

  start(): void {
    const { invalidations } = this.ctx.engine
    const begin = () => {
      this.readVersion = invalidations.readVersion()
      this.#trip.lookUp()
    }
    if (invalidations.leaseExpired) void invalidations.catchUp(this.deadline).then(begin)
    else begin()
  }

  get limits(): readonly RunLimit[] {
    return limitsOf(this.ctx.engine)
  }

  get timeout(): number {
    return timeoutOf(this.ctx.rule)
  }

  find(remote?: { readonly found: FoundValue | undefined }): FoundValue {
    const { entries } = this.ctx.engine
    const found = remote?.found
    const entry = found?.entry && entries.isLive(found.entry) ? found.entry : undefined
    return {
      entry: entry ?? (entries.peek(this.ctx.id) as ValueEntry | undefined),
      tier: entry?.tier ?? entries.local?.tier.name,
    }
  }

  async findRemote(kind: ReadKind): Promise<FoundValue> {
    const { engine, id, tagSet } = this.ctx
    const entry = await engine.entries.read(id, tagSet, kind)
    return { entry: entry as ValueEntry | undefined }
  }

  decide(found: FoundValue): Decision {
    const { ctx, source } = this
    const { engine, rule, id } = ctx
    const { entry } = found
    const now = engine.now()
    const use = entry && usabilityOf(ctx, entry, rule, now, id)
    if (entry && use && (use === 'fresh' || source)) {
      found.value = valueIn(ctx, entry)
      if (found.value !== undefined) return { kind: 'serve', use, now }
    }
    if (!source) return { kind: 'give-up' }
    const isAlone = this.#isRecursive || rule.lacksPartition || !engine.isEnabled
    return { kind: isAlone ? 'run-alone' : 'join-or-lead', key: id }
  }

  answer(answer: Answer<FoundValue, Loaded>): boolean {
    const result = this.#resultOf(answer)
    if (result) this.resolve(result)
    return result !== undefined
  }

  #resultOf(answer: Answer<FoundValue, Loaded>): ValueResult | undefined {
    switch (answer.kind) {
      case 'serve':
        return this.#serve(answer.use, answer.now)
      case 'give-up':
        return MISS
      case 'shared': {
        const { entry, failure, used } = answer.result
        const value = entry && valueIn(this.ctx, entry)
        if (entry && value === undefined) return undefined
        return { result: 'collapsed', entry, value, failure, used }
      }
      case 'fallback': {
        const { entry, reason } = answer
        const value = valueIn(this.ctx, entry)
        return value === undefined ? undefined : { result: 'stale', reason, entry, value }
      }
      case 'too-many-runs':
        return { ...MISS, reason: answer.kind, failure: { error: this.#overload(answer.limit) } }
    }
  }

  #serve(use: Usability, now: number): ValueResult {
    const { ctx, source } = this
    const { tier, value } = this.#trip.found
    const entry = this.#trip.found.entry as ValueEntry
    if (use === 'fresh' && this.isUse) slide(ctx.engine, entry, now, ctx.id)
    if (source && isDueForRefresh(entry, ctx.rule.refreshAhead, now))
      reload(ctx, source.loadDetached, entry)
    if (use !== 'fresh') return { result: 'stale', reason: use, entry, value, tier }
    if (this.#trip.waitedElsewhere) return { result: 'collapsed', entry, value }
    return { result: 'hit', entry, value, tier }
  }

  /** Express and Fastify both make a 503 with `Retry-After` of such an error. */
  #overload(limit: RunLimit): Error {
    const message = `herdless: a load of ${this.ctx.rule.name} got no slot under maxConcurrentRuns`
    return Object.assign(new Error(message), {
      code: 'HERDLESS_TOO_MANY_RUNS',
      status: 503,
      statusCode: 503,
      headers: { 'Retry-After': String(retryAfter(limit)) },
    })
  }

  suits(entry: ValueEntry): boolean {
    return suits(entry, this.ctx.rule, this.ctx.engine.now())
  }

  openFlight(): Flight<Loaded> {
    return openFlight(this.ctx, this.readVersion)
  }

  run(attempt: Attempt<Loaded> | undefined, permit: RunPermit | undefined): void {
    const { ctx, source, readVersion } = this
    const trip = this.#trip
    if (!source) return this.resolve(MISS)
    // If the run is slow, the caller is given the stale value and moves on.
    const loader = trip.fallback() ? source.loadDetached : source.load
    const commit = new Commit(ctx, ctx.id, readVersion, attempt, permit)
    const controller = new AbortController()
    attempt?.onTimeout({
      timedOut: () => {
        if (trip.serveFallback('handler-timeout')) commit.markSlow()
      },
    })
    // Another run may finish first, and then this one is needless.
    attempt?.flight.onEnd(() => {
      const { entry } = attempt.flight.result ?? {}
      if (!entry || entry.readVersion === readVersion || !ctx.engine.entries.isLive(entry)) return
      if (this.answer({ kind: 'shared', result: { entry } })) controller.abort()
    })
    void load(ctx, loader, commit, controller, this.deadline).then(
      ({ entry, raw, reason, failure, used }) => {
        if (failure && trip.serveFallback('stale-if-error')) return
        // The caller that loaded the value gets it as a hit would, so that the two never differ.
        const unpacked = entry && valueIn(ctx, entry)
        const value = unpacked === undefined ? raw : unpacked
        this.resolve({ ...MISS, entry, reason, failure, used, value })
      },
    )
  }

  route(): string | undefined {
    return this.ctx.engine.reporter.route(this.ctx.rule.name)
  }
}
