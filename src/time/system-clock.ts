// Relies on the marks that test libraries leave on a fake `Date`. If they change, fake time that
// moves forward ages no entry.
import { uptime } from 'node:os'
// The global `performance` is a getter, and calling it costs more than reading the clock does.
import { performance } from 'node:perf_hooks'
import type { Clock } from './clock.js'
import { SteadyClock } from './steady-clock.js'

// Node fires a timer almost immediately if its delay is longer than this.
const LONGEST_TIMER = 2 ** 31 - 1

// Some systems count their uptime in whole seconds.
const SHORTEST_SLEEP_MS = 1500

const machine: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after(ms, callback) {
    const timer = setTimeout(callback, Math.min(ms, LONGEST_TIMER)).unref()
    return () => clearTimeout(timer)
  },
}

const DateAtLoad = Date

/** Recognises the fake timers and the spies of node:test, Jest, Vitest and Sinon. */
function isFaked(): boolean {
  const marked = (holder: object, ...marks: string[]) =>
    marks.some((mark) => Reflect.get(holder, mark) !== undefined)
  return (
    Date !== DateAtLoad ||
    marked(Date, 'isMock', 'isFake', 'clock') ||
    marked(Reflect.get(Date, 'now'), 'mock', 'isSinonProxy')
  )
}

/** The uptime goes on while the machine is suspended, and the monotonic clock does not. */
function uptimeLead(): number {
  try {
    return uptime() * 1000 - performance.now()
  } catch {
    // A sandbox may refuse the call. Any jump forward then counts as sleep, which is the safe side.
    return Date.now() - performance.now()
  }
}

let lastLead = uptimeLead()

/** How long the machine has been suspended since the last call. */
function slept(): number {
  const before = lastLead
  lastLead = uptimeLead()
  return lastLead - before >= SHORTEST_SLEEP_MS ? lastLead - before : 0
}

/** All caches share it, since those of one group compare each other's times. */
export const systemClock = new SteadyClock(machine, (jump, wentBack) => {
  if (!isFaked()) return slept()
  // A test moves its fake time forward to age entries, at any speed.
  return wentBack ? 0 : jump
})
