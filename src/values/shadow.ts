import { isDeepStrictEqual } from 'node:util'
import { checkerOf } from '../checking/checker.js'
import { makeEntry, type ReadVersion } from '../entry/entry.js'
import type { Reason } from '../entry/reasons.js'
import { Commit } from '../read-through/commit.js'
import { removeEverywhere } from '../read-through/verification.js'
import { cachedValue, subjectOf } from './checks.js'
import type { ValueContext } from './context.js'
import { slide, usabilityOf } from './freshness.js'
import type { Loaded } from './load.js'
import type { ValueEntry } from './pack.js'
import type { ValueResult } from './report.js'
import { valueIn } from './unpack.js'

/** A call whose loader runs whatever is cached. Make it before the run, and `end` it afterwards. */
interface UncachedCall {
  readonly readVersion: ReadVersion
  end(loaded: Loaded): ValueResult
}

/** The ids of the shadow values that are being loaded, in each cache. */
const loading = new WeakMap<object, Set<string>>()

function passedOn({ entry, used, failure, raw }: Loaded, value = raw): ValueResult {
  return { result: 'bypass', reason: 'shadow', entry, used, failure, value }
}

/** A call in shadow mode. Its value has an id of its own, which no live call reads. */
export function shadowCall(live: ValueContext, isSync = false): UncachedCall {
  const ctx = { ...live, id: `s${live.id}` }
  const { engine, id, rule, tagSet } = ctx
  const { entries, reporter } = engine
  const checker = checkerOf(engine)
  const [began, now] = [checker.tick(), engine.now()]
  const readVersion = engine.invalidations.readVersion()
  const commit = new Commit<Loaded>(ctx, id, readVersion, undefined)
  const subject = subjectOf(ctx, 'shadow')
  const ids = loading.get(engine) ?? new Set()
  const isLeader = !ids.has(id)
  loading.set(engine, ids.add(id))
  const useOf = (entry: unknown) =>
    entry && !rule.lacksPartition ? usabilityOf(ctx, entry as ValueEntry, rule, now, id) : undefined
  const local = entries.peek(id)
  const remote =
    !isSync && !useOf(local) && entries.remote?.usable
      ? engine.deadline().race(entries.read(id, tagSet), () => undefined)
      : undefined

  function account(found: ValueEntry | undefined, { entry, reason }: Loaded, tookMs: number) {
    const count = (result: 'hit' | 'stale' | 'collapsed' | 'miss', why?: Reason) => {
      const wouldSaveMs = result === 'miss' ? 0 : tookMs
      reporter.emit('cache.shadow', { route: subject.route, result, reason: why, wouldSaveMs })
    }
    if (isLeader) ids.delete(id)
    const use = useOf(found)
    if (found && use === 'fresh') {
      count('hit')
      slide(engine, found, now, isSync ? undefined : id)
      if (!entry) return checker.count(subject, 'discarded')
      const run = { began, readVersion, caller: undefined, sample: cachedValue(ctx, entry).sample }
      return void checker.compare(subject, cachedValue(ctx, found), run)
    }
    if (use) count('stale')
    else count(!isLeader && entry && !reason ? 'collapsed' : 'miss', reason)
    if (!isLeader || !entry || reason || engine.closing) return
    const marked = makeEntry({ ...entry, meta: { ...entry.meta, shadow: true } })
    commit.store(id, marked, isSync ? () => void entries.local?.set(id, marked) : undefined)
  }

  return {
    readVersion,
    end(loaded) {
      // This is done at once, since the caller may go on to change its value.
      if (
        !local &&
        loaded.entry &&
        !isDeepStrictEqual(
          loaded.raw,
          valueIn({ ...ctx, rule: { ...rule, copy: true } }, loaded.entry),
        )
      )
        reporter.notes.clue(subject.route, 'changes-form', '', now)
      const tookMs = engine.clock.monotonic() - readVersion.at
      if (remote) void remote.then((found) => account(found as ValueEntry, loaded, tookMs))
      else account(local as ValueEntry | undefined, loaded, tookMs)
      return passedOn(loaded)
    },
  }
}

/**
 * A call from a run that is being verified. If the cached value is wrong, it has to go too, or the
 * next run would be built from it again.
 */
export function realCall(ctx: ValueContext, isSync = false): UncachedCall {
  const { engine, id, rule, tagSet } = ctx
  const checker = checkerOf(engine)
  const [began, now] = [checker.tick(), engine.now()]
  const readVersion = engine.invalidations.readVersion()
  const local = engine.entries.peek(id)
  const stored = local || isSync ? Promise.resolve(local) : engine.entries.read(id, tagSet)
  const subject = subjectOf(ctx, 'verify')

  function compare(found: ValueEntry | undefined, real: ValueEntry): void {
    if (!found || usabilityOf(ctx, found, rule, now) !== 'fresh') return
    const cached = cachedValue(ctx, found)
    const run = { began, readVersion, caller: undefined, sample: cachedValue(ctx, real).sample }
    void checker.differs(subject, cached, run).then((outcome) => {
      if (typeof outcome !== 'string') void removeEverywhere(engine, cached)
    })
  }

  return {
    readVersion,
    end(loaded) {
      const { entry } = loaded
      if (entry) void stored.then((found) => compare(found as ValueEntry | undefined, entry))
      // The run gets the value as a hit would give it, with a date as a string for example.
      return passedOn(loaded, entry && rule.mode === 'live' ? valueIn(ctx, entry) : undefined)
    },
  }
}
