import { once } from 'node:events'
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http'
import { isRecord } from '../../src/options/check.js'

const MAX_BODY_BYTES = 2 ** 20

const ALWAYS = {
  'Cache-Control': 'no-store',
  'CDN-Cache-Control': 'no-store',
  'Content-Security-Policy': "default-src 'none'; frame-ancestors 'none'",
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
  // Lets the CLI tell an error from this API apart from a response from some other route.
  'X-Herdless': '1',
}

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: OutgoingHttpHeaders = {},
  ) {
    super(message)
  }
}

export function writeHead(
  response: ServerResponse,
  status: number,
  type: string,
  headers: OutgoingHttpHeaders = {},
): ServerResponse {
  // Undo the app's CORS middleware, so that other sites cannot read admin responses.
  response.removeHeader('Access-Control-Allow-Origin')
  const all = { ...ALWAYS, 'Content-Type': `${type}; charset=utf-8`, ...headers }
  for (const [name, value] of Object.entries(all)) response.setHeader(name, value)
  response.statusCode = status
  return response
}

export function sendJson(
  response: ServerResponse,
  status: number,
  body: unknown,
  headers?: OutgoingHttpHeaders,
): void {
  const text = JSON.stringify(body)
  writeHead(response, status, 'application/json', headers).end(text)
}

/**
 * Streams items as newline-delimited JSON. It respects backpressure and stops if the client leaves.
 */
export async function sendLines(
  response: ServerResponse,
  items: AsyncIterable<unknown>,
): Promise<void> {
  const left = new AbortController()
  response.once('close', () => left.abort())
  for await (const item of items) {
    if (left.signal.aborted) return
    // Wait for the first item before setting the status, so invalid options still get an error
    // status.
    if (!response.headersSent) writeHead(response, 200, 'application/x-ndjson')
    if (!response.write(`${JSON.stringify(item)}\n`))
      await once(response, 'drain', left).catch(() => {})
  }
  response.end()
}

/**
 * Reads a JSON object from the request. `parsed` is used if a framework has already read the body.
 */
export async function readJson(
  request: IncomingMessage,
  parsed: unknown,
): Promise<Record<string, unknown>> {
  if (!/^application\/json\b/i.test(request.headers['content-type'] ?? '')) {
    throw new Refusal(415, 'Send the options as application/json.')
  }
  let body = parsed
  if (!request.readableEnded) {
    const chunks: Buffer[] = []
    let bytes = 0
    for await (const chunk of request.iterator({
      destroyOnReturn: false,
    }) as AsyncIterable<Buffer>) {
      if ((bytes += chunk.length) > MAX_BODY_BYTES)
        throw new Refusal(413, 'The body is over 1 MiB.', { Connection: 'close' })
      chunks.push(chunk)
    }
    body = Buffer.concat(chunks)
  }
  try {
    if (typeof body === 'string' || Buffer.isBuffer(body))
      body = JSON.parse(body.toString() || '{}')
  } catch {
    throw new Refusal(400, 'The body is not JSON.')
  }
  if (isRecord(body)) return body
  throw new Refusal(400, 'The body must be a JSON object.')
}
