import { createHash } from 'node:crypto'
import type { Exchange } from '../../exchange/exchange.js'
import { isPlainObject } from '../../values/plain.js'
import { unwatched } from '../../wire/header-reads.js'
import { type BodyResult, peekBody } from '../../wire/request-body.js'

/** The body of a POST or QUERY that is a read. */
export interface RequestBody {
  /** Of the method, the content headers and the body. */
  readonly digest: string
  /** Undefined if only a parser's result was at hand. Such a request cannot be sent again. */
  readonly bytes: Buffer | undefined
}

const CONTENT_HEADERS = ['content-type', 'content-encoding', 'content-language', 'content-location']

// A parser of any other type, such as multipart, may put a part of the body somewhere else.
const WHOLLY_PARSED =
  /^\s*(?:text\/|application\/(?:[\w.-]+\+)?(?:json|graphql|x-www-form-urlencoded)\b)/i

export const parsedBodyOf = ({ request }: Exchange) => (request as { body?: unknown }).body

/** `done` gets undefined for a body that is too large, or that cannot be told from others. */
export function readBody(
  exchange: Exchange,
  limit: number,
  done: (body: RequestBody | undefined) => void,
): void {
  const { incoming, outgoing } = exchange
  peekBody(incoming, outgoing, limit, (result) => done(identify(exchange, result, limit)))
}

function identify(exchange: Exchange, result: BodyResult, limit: number): RequestBody | undefined {
  if (result === 'too-large') return undefined
  const { method, headers, readableEnded } = exchange.incoming
  const content = CONTENT_HEADERS.map((name) => unwatched(headers)[name])
  const bytes = result === 'missed' ? undefined : result
  const isParsed = readableEnded && WHOLLY_PARSED.test(String(content[0]))
  const data = bytes ?? (isParsed ? spelled(parsedBodyOf(exchange)) : undefined)
  if (data === undefined || data.length > limit) return undefined
  const hash = createHash('sha256').update(JSON.stringify([method, result === 'missed', content]))
  return { digest: hash.update(data).digest('base64url'), bytes }
}

/** Text that differs whenever the data does, or undefined for anything but plain data. */
function spelled(parsed: unknown): string | undefined {
  function exact(this: Record<string, unknown>, name: string): unknown {
    const value = this[name]
    if (typeof value === 'number') return `n${Object.is(value, -0) ? '-0' : value}`
    if (typeof value === 'string') return `s${value}`
    if (value === null || typeof value === 'boolean' || Array.isArray(value)) return value
    if (typeof value === 'object' && isPlainObject(value)) return value
    throw new TypeError('not plain data')
  }
  try {
    return JSON.stringify(parsed, exact)
  } catch {
    return undefined
  }
}
