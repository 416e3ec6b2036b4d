import { warm } from './warm.js'

/** Warms `paths`, does `action`, and lists those that are no longer hits. */
export async function lost(app, paths, action) {
  for (const path of paths) await warm(app, path)
  await app.idle()
  await action()
  const misses = []
  for (const path of paths) if (!(await app.get(path)).cache.startsWith('hit')) misses.push(path)
  return misses
}
