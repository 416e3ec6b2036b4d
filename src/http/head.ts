import type { Fields, FieldValue } from './fields.js'

/** A response's status and headers while they can still change. */
export interface Head {
  status: number
  message: string | undefined
  get(name: string): FieldValue | undefined
  set(name: string, value: FieldValue): void
  remove(name: string): void
  /** Returns the headers in a new object, keyed by lower-case name. */
  fields(): Fields
  /** A cheaper check than `fields()`. True means there are no headers; false is inconclusive. */
  isBlank(): boolean
  /** Returns the names of the current `fields` in their original case, where that is known. */
  names(fields: Fields): string[]
}

/** Copies the headers, including array values, because Node appends to those in place. */
export function snapshot(head: Head): Fields {
  const fields: Record<string, FieldValue | undefined> = head.fields()
  for (const name in fields) {
    const value = fields[name]
    if (Array.isArray(value)) fields[name] = value.slice()
  }
  return fields
}

export function restore(head: Head, fields: Fields): void {
  for (const name of Object.keys(head.fields())) if (!(name in fields)) head.remove(name)
  for (const [name, value] of Object.entries(fields)) if (value !== undefined) head.set(name, value)
  head.message = undefined
}

export function hasBody(status: number): boolean {
  return status >= 200 && status !== 204 && status !== 304
}

/**
 * Sets `Content-Length`, unless the response is chunked or has trailers, which need chunking. The
 * two framings must not be combined (RFC 9112 6.2).
 */
export function setLength(head: Head, length: number): void {
  const isChunked = (head.get('transfer-encoding') ?? head.get('trailer')) !== undefined
  if (isChunked) head.remove('content-length')
  else head.set('Content-Length', String(length))
}

/** A head that belongs to no response, so that changing it changes nothing for a client. */
export class HeadCopy implements Head {
  status: number
  message: string | undefined
  readonly #fields: Map<string, FieldValue | undefined>
  readonly #spellings: Map<string, string>

  constructor(head: Head) {
    this.status = head.status
    this.message = head.message
    const fields = snapshot(head)
    this.#fields = new Map(Object.entries(fields))
    this.#spellings = new Map(head.names(fields).map((name) => [name.toLowerCase(), name]))
  }

  get(name: string): FieldValue | undefined {
    return this.#fields.get(name.toLowerCase())
  }

  set(name: string, value: FieldValue): void {
    this.#fields.set(name.toLowerCase(), value)
    this.#spellings.set(name.toLowerCase(), name)
  }

  remove(name: string): void {
    this.#fields.delete(name.toLowerCase())
  }

  fields(): Fields {
    return Object.fromEntries(this.#fields)
  }

  isBlank(): boolean {
    return this.#fields.size === 0
  }

  names(): string[] {
    return Array.from(this.#fields.keys(), (name) => this.#spellings.get(name) ?? name)
  }
}
