import { once } from 'node:events'
import { type IncomingMessage, request as plain, type RequestOptions } from 'node:http'
import { request as secure } from 'node:https'

/**
 * Sends an HTTP request. Unlike fetch, it follows no redirects, and adds no default headers that
 * would select a different cached variant.
 */
export async function request(
  url: URL,
  options: RequestOptions,
  body?: string,
): Promise<IncomingMessage> {
  const outgoing = (url.protocol === 'https:' ? secure : plain)(url, options)
  outgoing
    .on('timeout', () => outgoing.destroy(new Error('no answer in time')))
    .on('error', () => {})
  return ((await once(outgoing.end(body), 'response')) as [IncomingMessage])[0]
}

export function troubleIn(error: unknown): string {
  const { name, code, message } = error as NodeJS.ErrnoException
  return name === 'AbortError' ? 'no answer in time' : (code ?? message)
}
