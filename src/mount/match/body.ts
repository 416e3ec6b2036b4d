import { createHash } from 'node:crypto'
import { type BodyResult, BodyTap, peekBody } from '../../host/request-body.js'
import { splitTarget } from '../../http/target.js'
import { headersBehindProxy } from '../../observe/headers.js'
import type { Classifier, OperationKind } from '../../rules/safe.js'
import { isPlainObject } from '../../values/plain.js'
import type { Exchange } from '../../wire/exchange.js'
import { stateOf } from '../request-state.js'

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
  const tap = (stateOf(incoming).bodyTap ??= new BodyTap(incoming, limit))
  peekBody(incoming, outgoing, tap, limit, (result) => done(identify(exchange, result, limit)))
}

function identify(exchange: Exchange, result: BodyResult, limit: number): RequestBody | undefined {
  if (result === 'too-large') return undefined
  const { method, headers, readableEnded } = exchange.incoming
  const content = CONTENT_HEADERS.map((name) => headersBehindProxy(headers)[name])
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

/**
 * Asks a rule's classifier what a request does. If it cannot tell yet, it is asked again when the
 * request has been answered, since the app has parsed even a large body by then.
 */
export function classify(
  classifier: Classifier,
  exchange: Exchange,
  bytes: Buffer | undefined,
): OperationKind {
  const { incoming, url } = exchange
  const { method = '' } = incoming
  const { 'content-type': contentType, 'content-encoding': coding } = headersBehindProxy(
    incoming.headers,
  )
  const { query } = splitTarget(url)
  const ask = () => {
    // The app carries out what its parser gave it, which a layer may have changed since.
    const parsed = incoming.readableDidRead ? parsedBodyOf(exchange) : undefined
    const body = parsed ?? (coding === undefined ? bytes : undefined)
    return classifier.kindOf({ method, query, contentType, body })
  }
  const kind = ask()
  if (kind === 'unknown' || kind === 'write')
    stateOf(incoming).wroteDespite = (...answer) => classifier.wroteDespite(ask(), ...answer)
  if (kind === 'unknown') {
    stateOf(incoming).provesSafe = (response) =>
      ['read', 'neither'].includes(ask()) ||
      (response !== undefined && classifier.wasRefused(response))
  }
  return kind
}
