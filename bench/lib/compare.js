import assert from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { brotliDecompressSync, gunzipSync } from 'node:zlib'
import { BROWSER } from './browser.js'
import { load } from './load.js'
import { median, progress } from './report.js'
import { startApp } from './server.js'

/** The most that any scenario gets. `--quick` and `--smoke` lower it. */
export const effort = { starts: 3, turns: 9, warmUp: Infinity, isSmoke: false }

export async function fetchFrom({ port }, path, own) {
  const headers = { ...BROWSER, ...own }
  const [response] = await once(get({ host: '127.0.0.1', port, path, headers }), 'response')
  const wire = await buffer(response)
  const decode = { gzip: gunzipSync, br: brotliDecompressSync }[
    response.headers['content-encoding']
  ]
  const body = decode && wire.length > 0 ? decode(wire) : wire
  return { status: response.statusCode, headers: response.headers, text: body.toString() }
}

/** A contender: one of the apps, with settings of its own beside the scenario's. */
export const app = (name, own = {}) =>
  Object.assign((settings) => startApp(name, { ...settings, ...own }), { own })

/**
 * Measures contenders in turns of one second, so that a slow minute slows them all. Each is started
 * several times, since one process can be compiled better than the next.
 * Gives, by name, the CPU time for a request in every turn, and the share that ran the handler.
 */
export async function compare(title, contenders, scenario, care = 1) {
  const results = Object.fromEntries(
    Object.keys(contenders).map((name) => [name, { micros: [], ran: [] }]),
  )
  const starts = Math.min(scenario.starts ?? Infinity, effort.starts * care)
  const turns = Math.min(scenario.turns ?? Infinity, effort.turns * care)
  for (let start = 1; start <= starts; start++) {
    const field = []
    for (const [name, begin] of Object.entries(contenders)) {
      progress(`${title}, ${start} of ${starts}: starting ${name}`)
      const server = await begin(scenario.settings)
      const request = await scenario.prepare(server, begin.own)
      field.push({ name, server, request })
    }
    // In turns too: V8 drops the optimized code of a process that idles for half a minute.
    for (let second = 0; second < Math.min(scenario.warmUp ?? 2, effort.warmUp); second++) {
      for (const { server, request } of field) await load(server, request, 1)
    }
    progress(`${title}, ${start} of ${starts}: measuring`)
    for (let turn = 0; turn < turns / starts; turn++) {
      for (const { name, server, request } of field.reverse()) {
        const before = await server.runs()
        const { micros, requests } = await load(server, request, 1)
        const ran = ((await server.runs()) - before) / requests
        assert(
          { all: ran >= 1, some: true, none: ran === 0 }[scenario.runs ?? 'none'],
          `${name}: the handler ran for ${ran} of the requests`,
        )
        results[name].micros.push(micros)
        results[name].ran.push(ran)
      }
    }
    await Promise.all(field.map(({ server }) => server.stop()))
  }
  return results
}

/** How many times as fast as `other`: the median over the turns. */
export const ratio = (own, other) =>
  median(own.micros.map((micros, turn) => other.micros[turn] / micros))
