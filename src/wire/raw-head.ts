import type { ServerResponse } from 'node:http'
import { isHttp2 } from '../host/node.js'
import type { Fields, FieldValue } from '../http/fields.js'
import { hasBody, type Head } from '../http/head.js'

/** The head of Node's own response object. */
export class RawHead implements Head {
  constructor(protected readonly outgoing: ServerResponse) {}

  get status(): number {
    return this.outgoing.statusCode
  }

  set status(status: number) {
    this.outgoing.statusCode = status
  }

  // HTTP/2 has no status message, and Node emits a warning if it is accessed.
  get message(): string | undefined {
    return isHttp2(this.outgoing) ? undefined : this.outgoing.statusMessage
  }

  set message(message: string | undefined) {
    if (!isHttp2(this.outgoing)) this.outgoing.statusMessage = message ?? ''
  }

  get(name: string): FieldValue | undefined {
    return this.outgoing.getHeader(name)
  }

  set(name: string, value: FieldValue): void {
    this.outgoing.setHeader(name, value)
  }

  remove(name: string): void {
    this.outgoing.removeHeader(name)
  }

  fields(): Fields {
    return this.outgoing.getHeaders()
  }

  isBlank(): boolean {
    return this.outgoing.getHeaderNames().length === 0
  }

  names(fields: Fields): string[] {
    const outgoing = this.outgoing as ServerResponse & { getRawHeaderNames?(): string[] }
    return outgoing.getRawHeaderNames?.() ?? Object.keys(fields)
  }

  /** Applies the arguments of a `writeHead` call, in any of its signatures. */
  merge([status, second, third]: unknown[]): void {
    this.status = status as number
    if (typeof second === 'string') this.message = second
    const given = typeof second === 'string' ? third : (third ?? second)
    if (given == null) return
    if (!Array.isArray(given)) {
      for (const [name, value] of Object.entries(given)) if (name) this.set(name, value as string)
      return
    }
    const flat = (Array.isArray(given[0]) ? given.flat() : given) as string[]
    const seen = new Set<string>()
    for (let at = 0; at < flat.length; at += 2) {
      const name = flat[at]
      const value = flat[at + 1] as string
      if (!name) continue
      const earlier = seen.has(name.toLowerCase()) ? this.get(name) : undefined
      this.set(name, earlier === undefined ? value : [earlier, value].flat().map(String))
      seen.add(name.toLowerCase())
    }
  }

  /** Sets `Content-Length`, which Node computes only when `end` itself writes the head. */
  declareLength(length: number): void {
    const framed = ['content-length', 'transfer-encoding', 'trailer']
    if (this.outgoing.req.method === 'HEAD' || !hasBody(this.status)) return
    if (framed.every((name) => this.get(name) === undefined)) this.set('Content-Length', length)
  }
}
