let timer: NodeJS.Timeout | undefined
let awaited = 0

/**
 * Keeps the process alive until `work` settles. The cache's own timers are unref'd, so a script
 * that awaits only the cache could otherwise exit in the middle of a call.
 */
export async function keptAlive<T>(work: T | Promise<T>): Promise<T> {
  timer ??= setInterval(() => {}, 2 ** 30)
  if (awaited++ === 0) timer.ref()
  try {
    return await work
  } finally {
    if (--awaited === 0) timer.unref()
  }
}
