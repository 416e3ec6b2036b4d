import { createHash } from 'node:crypto'
import { type BodyResult, BodyTap, peekBody } from '../../host/request-body.js'
import { multipartType, partsOf } from '../../http/multipart.js'
import { splitTarget, type Target } from '../../http/target.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import type { Rule } from '../../rules/rule.js'
import type { Classifier, Operation, OperationKind } from '../../rules/safe.js'
import { Template } from '../../rules/template.js'
import { isPlainObject } from '../../values/plain.js'
import type { Exchange } from '../../wire/exchange.js'
import type { Mount } from '../mount.js'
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

const BODY_UNSEEN =
  "a safe POST or QUERY was not cached, because its body did not arrive as Node's own requests do. " +
  'Put a JSON, form or text parser before the cache, or remove safe from the rule.'

export const parsedBodyOf = ({ request }: Exchange) => (request as { body?: unknown }).body

/** `done` gets undefined for a body that is too large, or that cannot be told from others. */
export function readBody(
  { engine, limits }: Mount,
  exchange: Exchange,
  done: (body: RequestBody | undefined) => void,
): void {
  const { incoming, outgoing } = exchange
  const limit = limits.requestBodyBytes
  const tap = (stateOf(incoming).bodyTap ??= new BodyTap(incoming, limit))
  peekBody(incoming, outgoing, tap, limit, engine.clock, (result) => {
    const body = identify(exchange, result === 'blind' ? 'missed' : result, limit)
    if (!body && result === 'blind') engine.reporter.warn(BODY_UNSEEN)
    done(body)
  })
}

function identify(
  exchange: Exchange,
  result: Exclude<BodyResult, 'blind'>,
  limit: number,
): RequestBody | undefined {
  if (result === 'too-large') return undefined
  const { method, readableEnded } = exchange.incoming
  const headers = unwatchedHeaders(exchange.incoming)
  const content = CONTENT_HEADERS.map((name) => headers[name])
  const bytes = result === 'missed' ? undefined : result
  const isParsed = readableEnded && WHOLLY_PARSED.test(String(content[0]))
  const data = bytes ?? (isParsed ? spelled(parsedBodyOf(exchange)) : undefined)
  if (data === undefined || data.length > limit) return undefined
  const [type, coding, ...others] = content
  const multipart = typeof type === 'string' && coding === undefined && multipartType(type)
  const parts = multipart && bytes && partsOf(bytes, multipart.boundary)
  const hash = createHash('sha256')
  // The second item tells the three forms of a body apart, so that none can imitate another.
  if (parts) hash.update(JSON.stringify([method, 'parts', multipart.type, others, parts]))
  else hash.update(JSON.stringify([method, result === 'missed', content])).update(data)
  return { digest: hash.digest('base64url'), bytes }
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
  const { incoming } = exchange
  const operation = operationOf(exchange, bytes)
  const ask = () => classifier.kindOf(operation())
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

/** The target for the key of a read, so that a URL which repeats the body shares the plain one's. */
export function withoutRepeats(
  rule: Rule,
  exchange: Exchange,
  target: Target,
  body: RequestBody,
): Target {
  const namesQuery = (one: unknown) => one instanceof Template && one.names('query').length > 0
  // A template needs the parameter's value, which the entry of the plain URL does not have.
  if (typeof rule.safe !== 'object' || [rule.key, ...rule.tags].some(namesQuery)) return target
  return { ...target, query: rule.safe.withoutRepeats(operationOf(exchange, body.bytes)()) }
}

/** Returns a function that gives the request as it arrived, with its body as it is known by then. */
function operationOf(exchange: Exchange, bytes: Buffer | undefined): () => Operation {
  const { incoming, url } = exchange
  const { method = '' } = incoming
  const { 'content-type': contentType, 'content-encoding': coding } = unwatchedHeaders(incoming)
  const { query } = splitTarget(url)
  return () => {
    // The app carries out what its parser gave it, which a layer may have changed since.
    const parsed = incoming.readableDidRead ? parsedBodyOf(exchange) : undefined
    const body = parsed ?? (coding === undefined ? bytes : undefined)
    return { method, query, contentType, body }
  }
}
