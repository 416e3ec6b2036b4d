import { request } from 'node:http'
import zlib, { brotliDecompressSync, gunzipSync, inflateSync } from 'node:zlib'
import { gate } from './wait.js'

const DECODERS = {
  br: brotliDecompressSync,
  gzip: gunzipSync,
  deflate: inflateSync,
  zstd: zlib.zstdDecompressSync,
}

const CAUSE = /; cause=(\w+)/

/**
 * Sends exactly what it is given, on a connection of its own, to a loopback port. The promise also
 * has `started` (the response's stream, once its head is in) and `abort()`.
 */
export function send(port, method, path, headers = {}, { body, paused, agent = false } = {}) {
  const started = gate()
  let outgoing
  const promise = new Promise((resolve, reject) => {
    outgoing = request({ host: '127.0.0.1', port, method, path, headers, agent }, (response) => {
      const chunks = []
      response.on('data', (chunk) => chunks.push(chunk)).on('error', reject)
      if (paused) response.pause()
      response.on('end', () => {
        const wire = Buffer.concat(chunks)
        const status = response.headers['cache-status']
        const bytes =
          (wire.length && DECODERS[response.headers['content-encoding']]?.(wire)) || wire
        resolve({
          status: response.statusCode,
          message: response.statusMessage,
          headers: response.headers,
          trailers: response.trailers,
          lines: response.headersDistinct,
          cache: status?.replace('herdless; ', '').replace(CAUSE, ''),
          cause: CAUSE.exec(status)?.[1],
          wire,
          bytes,
          text: bytes.toString(),
        })
      })
      started.open(Object.assign(response, { chunks }))
    })
    outgoing.on('error', reject).end(body)
  })
  const abort = () => {
    promise.catch(() => {})
    outgoing.destroy()
  }
  return Object.assign(promise, { started, abort })
}

export const texts = async (requests) => (await Promise.all(requests)).map(({ text }) => text)
