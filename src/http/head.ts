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

/** A head that belongs to no response. `list` has its names and values in turn, as `writeHead` takes them. */
export class HeadList implements Head {
  status = 200
  message: string | undefined
  readonly list: FieldValue[] = []
  readonly #keys: string[] = []

  /** Changing the copy changes nothing for a client. */
  static copyOf(head: Head): HeadList {
    const copy = Object.assign(new HeadList(), { status: head.status, message: head.message })
    const fields = snapshot(head)
    for (const name of head.names(fields)) {
      const value = fields[name.toLowerCase()]
      if (value !== undefined) copy.set(name, value)
    }
    return copy
  }

  get(name: string): FieldValue | undefined {
    const at = this.#keys.indexOf(name.toLowerCase())
    return at < 0 ? undefined : this.list[2 * at + 1]
  }

  set(name: string, value: FieldValue): void {
    const key = name.toLowerCase()
    let at = this.#keys.indexOf(key)
    if (at < 0) at = this.#keys.push(key) - 1
    this.list[2 * at] = name
    this.list[2 * at + 1] = value
  }

  remove(name: string): void {
    const at = this.#keys.indexOf(name.toLowerCase())
    if (at < 0) return
    this.#keys.splice(at, 1)
    this.list.splice(2 * at, 2)
  }

  fields(): Fields {
    return Object.fromEntries(this.#keys.map((key, at) => [key, this.list[2 * at + 1]]))
  }

  isBlank(): boolean {
    return this.#keys.length === 0
  }

  names(): string[] {
    return this.#keys.map((_, at) => this.list[2 * at] as string)
  }
}
