/** A clock that moves only when the test moves it. */
export function manualClock() {
  const start = Date.UTC(2030, 0, 1)
  let elapsed = 0
  const timers = new Set()
  return {
    now: () => start + elapsed,
    monotonic: () => elapsed,
    after(ms, callback) {
      const timer = { due: elapsed + ms, callback }
      timers.add(timer)
      return () => timers.delete(timer)
    },
    get timers() {
      return timers.size
    },
    advance(ms) {
      const end = elapsed + ms
      for (;;) {
        const [next] = [...timers].filter(({ due }) => due <= end).sort((a, b) => a.due - b.due)
        if (!next) break
        timers.delete(next)
        elapsed = Math.max(elapsed, next.due)
        next.callback()
      }
      elapsed = end
    },
  }
}
