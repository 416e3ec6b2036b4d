// A longer pause between two readings of the clock means that this thread was not running.
const PAUSE_MS = 0.05
let state = 1

/**
 * Keeps this thread busy for `ms` of its own time. Pauses do not count, or else the time of the
 * garbage collector and the compiler, which share the core, would hide inside the handler's.
 */
export function work(ms) {
  for (let left = ms, last = performance.now(); left > 0;) {
    for (let step = 0; step < 1000; step++) state = (Math.imul(state, 31) + step) & 0xfffffff
    const now = performance.now()
    if (now - last < PAUSE_MS) left -= now - last
    last = now
  }
}
