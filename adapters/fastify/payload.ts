import { finished, Readable, Writable } from 'node:stream'
import type { ReadableStream } from 'node:stream/web'
import type { FastifyReply } from 'fastify'
import { hopByHop } from '../../src/http/fields.js'
import { AS_TEXT, type BodyForm, PLAIN, type SendFlags, STREAMED } from '../../src/wire/deliver.js'
import type { Recorder } from '../../src/wire/recorder.js'

const has = (payload: unknown, method: string) =>
  typeof (payload as Record<string, unknown>)[method] === 'function'

/** Returns undefined for a payload that Fastify would reject unless a later hook converts it. */
export function formOf(payload: unknown): BodyForm | undefined {
  if (payload == null) return 'empty'
  if (typeof payload === 'string') return 'text'
  if (Buffer.isBuffer(payload)) return 'bytes'
  return has(payload, 'pipe') || has(payload, 'getReader') ? 'stream' : undefined
}

export function sendFlagsOf(form: BodyForm): SendFlags {
  return form === 'text' ? AS_TEXT : form === 'stream' ? STREAMED : PLAIN
}

/** Moves a `Response`'s status and headers to the reply, as Fastify would later, and gives its body. */
export function unwrapResponse(reply: FastifyReply, payload: unknown): unknown {
  if (Object.prototype.toString.call(payload) !== '[object Response]') return payload
  const { status, headers, body, bodyUsed } = payload as Response
  if (bodyUsed) return payload
  // `fetch` decompresses the body but keeps the compressed `Content-Length`.
  const dropped = [...hopByHop({}), ...(headers.has('content-encoding') ? ['content-length'] : [])]
  reply.code(status)
  for (const [name, value] of headers) if (!dropped.includes(name)) reply.header(name, value)
  return body
}

export function discard(payload: unknown): void {
  if (formOf(payload) !== 'stream') return
  if (has(payload, 'getReader')) (payload as ReadableStream).cancel().catch(() => {})
  else (payload as Readable).on('error', () => {}).destroy?.()
}

/** Copies a stream to the recorder, and lets it run ahead of the client as far as the recorder allows. */
export function tee(payload: unknown, recorder: Recorder, forClient: boolean): Readable {
  const source = has(payload, 'pipe')
    ? (payload as Readable)
    : Readable.fromWeb(payload as ReadableStream)
  const buffer = recorder.stream
  let resume: (() => void) | undefined
  const copy = new Readable({
    read() {
      buffer?.caughtUp()
      const waiting = resume
      resume = undefined
      waiting?.()
    },
    destroy(error, done) {
      discard(source)
      done(error)
    },
  })
  // Avoid an unhandled error: Fastify listens only after the later hooks, and sees it then.
  copy.on('error', () => {})
  const sink = new Writable({
    write(chunk: Buffer, _, done) {
      const bytes = recorder.stream ? Buffer.from(chunk) : chunk
      recorder.stream?.add(bytes)
      if (!forClient) return recorder.stream ? done() : void copy.destroy()
      if (copy.push(bytes) || recorder.stream?.fellBehind(bytes.length)) done()
      else resume = done
    },
    final(done) {
      recorder.endStream()
      copy.push(null)
      done()
    },
  })
  finished(source, { writable: false }, (error) => {
    if (!error || copy.destroyed) return
    recorder.listener.abort('source-failed')
    copy.destroy(error)
  })
  source.pipe(sink)
  return copy
}
