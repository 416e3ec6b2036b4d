import zlib, { constants } from 'node:zlib'
import type { Coding } from '../../http/encoding.js'

type Done = (error: Error | null, result: Buffer) => void

// The first client waits for the compression, so these levels favour speed.
const COMPRESSORS: Record<Coding, (body: Buffer, done: Done) => void> = {
  br(body, done) {
    const { BROTLI_PARAM_QUALITY, BROTLI_PARAM_SIZE_HINT } = constants
    const params = { [BROTLI_PARAM_QUALITY]: 5, [BROTLI_PARAM_SIZE_HINT]: body.length }
    zlib.brotliCompress(body, { params }, done)
  },
  gzip: (body, done) => zlib.gzip(body, done),
  zstd: (body, done) =>
    (zlib as unknown as { zstdCompress: typeof zlib.gzip }).zstdCompress(body, done),
}

// Use at most half of libuv's default thread pool, which file I/O and DNS also need.
const MAX_RUNNING = 2
const MAX_QUEUED = 64

let running = 0
const queue: (() => void)[] = []

/** Compresses off the event loop. Undefined if too many are waiting already. */
export function compress(coding: Coding, body: Buffer): Promise<Buffer> | undefined {
  if (queue.length >= MAX_QUEUED) return undefined
  const turn =
    running < MAX_RUNNING
      ? Promise.resolve(void running++)
      : new Promise<void>((go) => queue.push(go))
  const work = () =>
    new Promise<Buffer>((resolve, reject) => {
      COMPRESSORS[coding](body, (error, result) => (error ? reject(error) : resolve(result)))
    })
  return turn.then(work).finally(() => {
    const next = queue.shift()
    if (next) next()
    else running--
  })
}
