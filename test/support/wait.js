import { setTimeout as sleep } from 'node:timers/promises'

/** A promise that the test resolves. */
export function gate() {
  let open
  const promise = new Promise((resolve) => (open = resolve))
  return Object.assign(promise, { open })
}

/** Resolves once `condition` holds. The deadline only turns a hang into a readable failure. */
export async function until(condition, deadline = 15_000) {
  const end = Date.now() + deadline
  for (let turn = 0; !(await condition()); turn++) {
    if (Date.now() > end) throw new Error(`This never became true: ${condition}`)
    // Waking every millisecond takes a tenth of a core, so a long wait asks less and less often.
    await sleep(Math.min(1 + (turn >> 3), 20))
  }
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

export async function rejection(promise) {
  try {
    await promise
  } catch (error) {
    return error
  }
  throw new Error('Expected a rejection')
}
