// A scenario's `prepare` fills a server's cache, checks its answer, and gives the load to send.
import assert from 'node:assert/strict'
import { effort, fetchFrom } from './compare.js'
import { load } from './load.js'
import { payload } from './payload.js'

const path = '/products/1'

async function checked(server, bytes, headers) {
  await fetchFrom(server, path, headers)
  const response = await fetchFrom(server, path, headers)
  assert.deepEqual([response.status, response.text], [200, JSON.stringify(payload(bytes))])
  return response
}

/** Asks for each of `count` URLs at least once, in order. */
async function visitAll(server, count) {
  for (let done = 0; done < count + 64;) {
    done +=
      (await load(server, { urls: () => ['sequence', count, Math.max(0, done - 64)] }, 1))
        .requests - 64
  }
}

let seed = 0

export const hits = (bytes, settings) => ({
  settings: { bytes, ...settings },
  prepare: (server) => checked(server, bytes).then(() => ({ path })),
})

export const notModified = (bytes) => ({
  settings: { bytes },
  async prepare(server) {
    const headers = { 'If-None-Match': (await checked(server, bytes)).headers.etag }
    assert.equal((await fetchFrom(server, path, headers)).status, 304)
    return { path, headers }
  },
})

export const misses = (bytes, settings, prefix = '/products/') => ({
  settings: { bytes, ...settings },
  runs: 'all',
  warmUp: 6,
  prepare: (server) =>
    checked(server, bytes).then(() => ({ urls: () => ['sequence', 1e13, ++seed * 1e7, prefix] })),
})

/** Every URL has been asked for before, so only a cache that evicts has misses. */
export const zipf = (bytes, count) => ({
  settings: { bytes },
  runs: 'some',
  warmUp: 6,
  starts: 1,
  async prepare(server) {
    await checked(server, bytes)
    if (!effort.isSmoke) await visitAll(server, count)
    return { urls: () => ['zipf', count, ++seed] }
  },
})

/** Whether URLs from all over the range are served in the coding that a much-used entry has. */
async function areWarm(server, count, pass) {
  const codingOf = async (url) => (await fetchFrom(server, url)).headers['content-encoding']
  const wanted = await codingOf(path)
  // Each pass has a sample of its own, since asking for an entry warms it.
  for (let id = pass; id < count; id += Math.ceil(count / 100))
    if ((await codingOf(`/products/${id}`)) !== wanted) return false
  return true
}

/** Hits on entries that are all warm: the first hits on an entry also compress it. */
export const spread = (bytes) => ({
  settings: { bytes, maxBytes: 2 ** 30 },
  starts: 1,
  warmUp: 3,
  async prepare(server, { entries }) {
    await checked(server, bytes)
    // The first pass stores each entry, and at least two more hit it.
    for (let pass = 0; pass < 3 || !(await areWarm(server, entries, pass)); pass++) {
      assert(pass < 20, 'The entries did not become warm')
      await visitAll(server, entries)
    }
    return { urls: () => ['uniform', entries, ++seed] }
  },
})
