import assert from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { load } from './load.js'
import { payload } from './payload.js'
import { median, progress } from './report.js'

export const effort = { starts: 3, rounds: 3, warmUp: 2 }

export async function fetchFrom({ port }, path, headers) {
  const [response] = await once(get({ host: '127.0.0.1', port, path, headers }), 'response')
  const wire = await buffer(response)
  const body = response.headers['content-encoding'] === 'gzip' ? gunzipSync(wire) : wire
  return { status: response.statusCode, headers: response.headers, text: body.toString() }
}

/** Fills the server's cache, and checks its answer. Gives the request to load it with. */
async function warm(server, { bytes, headers = {} }) {
  const path = '/products/1'
  await fetchFrom(server, path, headers)
  const { status, text } = await fetchFrom(server, path, headers)
  assert.deepEqual([status, text], [200, JSON.stringify(payload(bytes))])
  return { path, headers }
}

/**
 * Measures contenders in turns of one second, so that a slow minute slows them all. Each is started
 * several times, since one process can be compiled better than the next.
 * Gives each one's CPU time for a request in every turn, by name.
 */
export async function compare(title, contenders, scenario) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]))
  for (let start = 1; start <= effort.starts; start++) {
    progress(`${title}: ${start} of ${effort.starts}`)
    const field = []
    for (const [name, begin] of Object.entries(contenders)) {
      const server = await begin(scenario)
      const request = await (scenario.prepare ?? warm)(server, scenario)
      await load(server, request, effort.warmUp)
      field.push({ name, server, request })
    }
    for (let round = 0; round < effort.rounds * (scenario.care ?? 1); round++) {
      for (const { name, server, request } of field.reverse()) {
        const before = await server.runs()
        const { micros, requests } = await load(server, request, 1)
        const runs = (await server.runs()) - before
        assert(scenario.misses ? runs >= requests : runs === 0, `${name}: ${runs} handler runs`)
        samples[name].push(micros)
      }
    }
    await Promise.all(field.map(({ server }) => server.stop()))
  }
  return samples
}

/** How many times as fast as `other`: the median over the turns. */
export const ratio = (own, other) => median(own.map((micros, turn) => other[turn] / micros))
