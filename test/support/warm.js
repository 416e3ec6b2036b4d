import { expect } from 'chai'

/** Fills an entry and proves it with a hit, so that a test cannot pass on an empty cache. */
export async function warm(app, path, headers) {
  const first = await app.get(path, headers)
  expect((await app.get(path, headers)).cache, `${path} once warmed`).to.match(/^hit/)
  return first
}
