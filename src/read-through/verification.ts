import { type Cached, checkerOf, type RealRun, type Requester } from '../checking/checker.js'
import type { Subject } from '../checking/mismatches.js'
import type { Sample } from '../checking/sample.js'
import type { Engine } from '../engine/engine.js'
import { withRealData } from '../flight/run-context.js'
import type { RunLimit } from '../flight/run-limit.js'
import type { RunPermit } from '../flight/run-permit.js'
import type { Span } from '../telemetry/span.js'
import { NEW_TRACE } from '../telemetry/tracing.js'
import { admit } from './admission.js'

const MAX_AT_ONCE = 4
/** An overdue run is still at work, so it keeps its place for up to this many more timeouts. */
const GRACE_TIMEOUTS = 6

export interface Verification {
  readonly subject: Subject
  readonly cached: Cached
  readonly requester: Requester
  readonly limits: readonly RunLimit[]
  readonly timeout: number
  /**
   * Runs the source through `enter`. It never rejects, and gives undefined if there is nothing to
   * compare.
   */
  run(tools: RunTools): Promise<Sample | undefined>
}

export interface RunTools {
  readonly enter: <Result>(step: () => Result) => Result
  readonly span: Span | undefined
  readonly permit: RunPermit | undefined
  /** Settles when the run is overdue. */
  readonly over: Promise<unknown>
}

const underWay = new WeakMap<Engine, Set<unknown>>()

export const isSampled = (share: number) => share > 0 && Math.random() < share

/** Ask this before the caller is copied. A sample for which there is no room is counted as skipped. */
export function mayVerify(engine: Engine, key: string, route: string | undefined): boolean {
  const keys = underWay.get(engine)
  const hasRoom = engine.runsInBackground && !keys?.has(key) && (keys?.size ?? 0) < MAX_AT_ONCE
  if (!hasRoom) checkerOf(engine).count({ route, mode: 'verify' }, 'skipped')
  return hasRoom
}

/** Runs the source of a hit in the background, and removes the entry if the two differ. */
export function verify(engine: Engine, task: Verification): void {
  const { subject, cached } = task
  const keys = underWay.get(engine) ?? new Set()
  underWay.set(engine, keys.add(cached.key))
  const start = { parent: NEW_TRACE, link: [subject.span, 'trigger'] } as const
  const span = engine.reporter.tracing.start('verify', { 'http.route': subject.route }, start)
  const done = check(engine, task, span).then((outcome) => {
    span?.set({ 'herdless.outcome': outcome }).end()
    keys.delete(cached.key)
    engine.unsubscribe(listener)
  })
  const listener = { idle: () => done, close: () => done }
  engine.subscribe(listener)
}

export const verificationsOf = (engine: Engine) => underWay.get(engine)?.size ?? 0

async function check(engine: Engine, task: Verification, span: Span | undefined) {
  const checker = checkerOf(engine)
  const subject = { ...task.subject, span: span?.ref }
  const run = await runOnce(engine, task, span)
  if (typeof run === 'string') {
    checker.count(subject, run)
    return run
  }
  const repeat = await checker.differs(subject, task.cached, run)
  if (typeof repeat === 'string') return repeat
  const removed = removeEverywhere(engine, task.cached)
  // A second run, for the same caller, shows whether the answer is the same twice.
  const again = engine.runsInBackground ? await runOnce(engine, task, span) : 'skipped'
  if (typeof again !== 'string') repeat(again)
  await removed
  return 'differed'
}

export async function removeEverywhere(engine: Engine, { key, entry }: Cached): Promise<void> {
  const removed = engine.entries.remove(key, entry, entry.source.route)
  engine.announceReplaced(key, removed)
  await removed
}

async function runOnce(
  engine: Engine,
  task: Verification,
  span: Span | undefined,
): Promise<RealRun | 'skipped' | 'discarded'> {
  const { limits, timeout, requester } = task
  // It takes a slot only if one is free, so it never keeps a request waiting in the queue.
  const permit = await new Promise<RunPermit | undefined | false>((resolve) => {
    const refused = () => resolve(false)
    admit(engine, { limits, timeout, flight: undefined, kind: 'check', admitted: resolve, refused })
  })
  if (permit === false) return 'skipped'
  const [began, readVersion] = [checkerOf(engine).tick(), engine.invalidations.readVersion()]
  let cancel = () => {}
  const overdue = new Promise<undefined>((resolve) => {
    cancel = engine.clock.after(timeout, () => resolve(undefined))
  })
  const sample = await withRealData((enter) => {
    const running = task
      .run({ enter, span, permit, over: overdue })
      .finally(() => permit?.release())
    void overdue.then(() => {
      const free = () => void underWay.get(engine)?.delete(running)
      underWay.get(engine)?.add(running)
      void running.then(engine.clock.after(GRACE_TIMEOUTS * timeout, free)).then(free)
    })
    return Promise.race([running, overdue])
  })
  cancel()
  return sample ? { began, readVersion, ...requester, sample } : 'discarded'
}
