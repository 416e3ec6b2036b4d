import { activateScopes } from '../dependencies/scope.js'
import type { EngineListener } from '../engine/engine.js'
import type { Entry } from '../entry/entry.js'
import { keptAlive } from '../time/keep-alive.js'
import type { ValueContext } from './context.js'
import type { ValueEntry } from './pack.js'
import { askingRun, passUp } from './pass-up.js'
import { valueIn } from './unpack.js'

/** The last value of a scheduled key, kept in this process. */
export interface Mirror<Value> {
  /** Never waits. Undefined before the first load, and from an invalidation until the next. */
  get(): Value | undefined
  /** Resolves once there is a value. Rejects if it is closed first. */
  ready(): Promise<Value>
  /** `cache.close()` does this too. */
  close(): Promise<void>
}

// The message about a new value can be lost, so an overdue value is polled for.
const POLL_MS = 500

export class LocalMirror implements EngineListener {
  protected stopped = false
  /** The entry is held here, so that eviction cannot take it away. */
  #entry: ValueEntry | undefined
  #cancelPoll = () => {}
  #wake = () => {}
  #change: Promise<void> | undefined

  constructor(protected readonly ctx: ValueContext) {}

  start(): Mirror<unknown> {
    const { engine } = this.ctx
    if (engine.closing) throw new Error('herdless: the cache is closed')
    if (this.ctx.observesValues) activateScopes()
    engine.subscribe(this)
    void this.begin()
    return {
      get: () => this.#get(),
      ready: () => keptAlive(this.#ready()),
      close: () => this.close(),
    }
  }

  replaced(key: string, entry?: Entry): void {
    if (key !== this.ctx.id) return
    if (entry) this.#adopt(entry)
    else void this.fetch()
  }

  close(): Promise<void> {
    this.stopped = true
    this.ctx.engine.unsubscribe(this)
    this.#cancelPoll()
    this.#wake()
    return Promise.resolve()
  }

  protected get entry(): ValueEntry | undefined {
    const entry = this.#entry
    return entry && this.ctx.engine.entries.isLive(entry) ? entry : undefined
  }

  protected begin(): Promise<void> {
    return this.#poll()
  }

  async #poll(): Promise<void> {
    const { engine } = this.ctx
    if (engine.now() >= (this.entry?.staleAt ?? -Infinity)) await this.fetch()
    if (this.stopped || !engine.entries.remote) return
    const clock = engine.peers?.clock ?? engine.clock
    this.#cancelPoll = clock.after(POLL_MS, () => void this.#poll())
  }

  protected async fetch(): Promise<void> {
    const { engine, id, tagSet } = this.ctx
    if (engine.invalidations.leaseExpired) await engine.invalidations.catchUp(engine.deadline())
    const entry = await engine.entries.read(id, tagSet, 'recheck')
    if (entry) this.#adopt(entry)
  }

  #adopt(entry: Entry): void {
    if (entry.createdAt >= (this.entry?.createdAt ?? -Infinity)) this.#entry = entry as ValueEntry
    this.#wake()
  }

  #get(): unknown {
    const { entry, ctx } = this
    const value = entry && valueIn(ctx, entry)
    const run = askingRun(ctx)
    // The first load invalidates nothing, so whatever is made without the value cannot be kept.
    if (run && !entry) run.add({ engine: ctx.engine, tags: [], staleAt: ctx.engine.now() })
    if (run) passUp(run, ctx, { result: entry ? 'hit' : 'miss', entry })
    return value
  }

  async #ready(): Promise<unknown> {
    for (;;) {
      const value = this.entry && this.#get()
      if (value !== undefined) return value
      if (this.stopped) throw new Error('herdless: the mirror was closed before it had a value')
      await (this.#change ??= new Promise((resolve) => {
        this.#wake = () => resolve((this.#change = undefined))
      }))
    }
  }
}
