import { text } from 'node:stream/consumers'
import { cpuOf, pinned } from './server.js'

/** Loads a server from the other core, and gives its CPU time for each request. */
export async function load(server, { path, headers = {}, script = [] }, seconds) {
  const lines = Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`])
  const [file, ...given] = script
  const url = `http://127.0.0.1:${server.port}${path}`
  const args = ['-t1', '-c32', `-d${seconds}s`, ...lines, ...(file ? ['-s', file] : []), url]
  const before = cpuOf(server.pid)
  const output = await text(pinned(1, 'wrk', [...args, '--', ...given]).stdout)
  const cpu = cpuOf(server.pid) - before
  const requests = Number(/(\d+) requests in/.exec(output)?.[1])
  if (!requests || /Non-2xx|Socket errors/.test(output))
    throw new Error(`Bad responses:\n${output}`)
  return { requests, micros: cpu / requests }
}
