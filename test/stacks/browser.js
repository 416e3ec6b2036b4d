import { Agent } from 'node:http'
import { send } from '../support/client.js'

// These differ by design, or say only how the body travelled.
const UNCOMPARED = new Set([
  ...['age', 'cache-status', 'cache-control', 'etag', 'vary', 'accept-ranges', 'date'],
  ...['content-length', 'content-encoding', 'transfer-encoding', 'connection', 'keep-alive'],
])

/** One caller of one server. It keeps cookies and a CSRF token, and revalidates what it has seen. */
export class Browser {
  #cookies
  #seen = new Map()
  #csrfToken
  #agent = new Agent({ keepAlive: true })

  constructor(port, { headers, cookies }) {
    this.port = port
    this.headers = headers
    this.#cookies = new Map(Object.entries(cookies))
  }

  /** Resolves to `{ answer, hit }`. Two servers that behave alike give equal answers. */
  async send(method, path, extra = {}) {
    const seen = method === 'GET' ? this.#seen.get(path) : undefined
    const cookie = [...this.#cookies].map((pair) => pair.join('=')).join('; ')
    const sent = {
      ...this.headers,
      ...extra,
      ...(cookie && { Cookie: cookie }),
      ...(seen && { 'If-None-Match': seen.headers.etag }),
      ...(method !== 'GET' && this.#csrfToken && { 'X-CSRF-Token': this.#csrfToken }),
    }
    let response = await send(this.port, method, path, sent, { agent: this.#agent })
    const { cache = '', headers } = response
    const cookies = (headers['set-cookie'] ?? []).map((line) => this.#keep(line)).sort()
    if (response.status === 304) response = { ...seen, headers: { ...seen.headers, ...headers } }
    else if (method === 'GET' && response.status === 200 && headers.etag)
      this.#seen.set(path, response)

    // A token is random. If it is another caller's, this one's next write is refused.
    const text = response.text.replace(/token=(.*?);/, (_, token) => {
      this.#csrfToken = token
      return 'token'
    })
    const answer = {
      status: response.status,
      text: text.replaceAll('<hr>', '.'),
    }
    for (const name in response.headers)
      if (!UNCOMPARED.has(name)) answer[name] = response.headers[name]
    answer['set-cookie'] = cookies
    return { answer, hit: /^hit|collapsed/.test(cache) }
  }

  #keep(line) {
    const [, name, value] = /^([^=]+)=([^;]*)/.exec(line)
    if (value === '') this.#cookies.delete(name)
    else this.#cookies.set(name, value)
    return name
  }
}
