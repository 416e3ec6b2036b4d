import type { Engine } from '../../src/engine/engine.js'
import { isRecord } from '../../src/options/check.js'
import {
  Classifier,
  type Operation,
  type OperationKind,
  type WriteEffects,
} from '../../src/rules/safe.js'
import { Documents, hashOf, type Operations } from './documents.js'
import { resultsIn } from './results.js'
import { watchSockets } from './sockets.js'

type PersistedDocuments = (id: string) => unknown

// The names under which clients and servers pass the id of a persisted document.
const ID_FIELDS = ['documentId', 'doc_id', 'id']
const FIELDS = ['query', 'operationName', 'extensions', 'persisted', ...ID_FIELDS]

// In a batch, the first of these that occurs decides.
const GRAVEST_FIRST = ['write', 'unknown', 'neither', 'read'] as const

// The statuses with which a server or its middleware turns a request away unread.
const BEFORE_EXECUTION = [401, 404, 405, 413, 415, 429]

const NOT_FOUND = /^PersistedQueryNot(?:Found|Supported)$/

function json(text: unknown): unknown {
  try {
    return JSON.parse(String(text))
  } catch {
    return undefined
  }
}

/** The fields of the operation in a POST's body, or a list of them for a batch. */
function sentIn({ contentType = '', body }: Operation): unknown {
  if (typeof body !== 'string' && !Buffer.isBuffer(body)) return body
  if (/^application\/graphql\s*(?:;|$)/i.test(contentType)) return { query: String(body) }
  return /^application\/(?:[\w-]+\+)?json\b/i.test(contentType) ? json(body) : undefined
}

export class GraphqlClassifier extends Classifier {
  readonly noStoreAdvice =
    'the GraphQL server answered a query with Cache-Control: no-store, so it was not cached. ' +
    'Apollo Server does so by default: add ApolloServerPluginCacheControlDisabled() to its plugins, ' +
    'or give the schema @cacheControl hints.'

  readonly #documents = new Documents()

  constructor(private readonly persisted: PersistedDocuments | undefined) {
    super()
  }

  kindOf(operation: Operation): OperationKind {
    const { method, query } = operation
    const search = new URLSearchParams(query)
    if (method === 'GET' || method === 'HEAD') {
      // Servers differ in which of two values they take.
      const isPlain = FIELDS.every((name) => search.getAll(name).length <= 1)
      const fields = { ...Object.fromEntries(search), extensions: json(search.get('extensions')) }
      const kind = isPlain ? this.#kindOfOne(fields) : 'unknown'
      // The protocol allows no mutation by GET, so only one that is plain to see counts as a write.
      return kind === 'unknown' ? 'neither' : kind
    }
    const kinds = [sentIn(operation)]
      .flat()
      .flatMap((one) => (isRecord(one) ? this.#kindsWith(search, one) : 'unknown'))
    return GRAVEST_FIRST.find((kind) => kinds.includes(kind)) ?? 'neither'
  }

  withoutRepeats(operation: Operation): string {
    const sent = sentIn(operation)
    const isRepeat = (pair: string) =>
      isRecord(sent) &&
      FIELDS.some((name) => {
        const value = sent[name]
        return typeof value === 'string' && pair === `${name}=${encodeURIComponent(value)}`
      })
    return operation.query
      .split('&')
      .filter((pair) => !isRepeat(pair))
      .join('&')
  }

  watchOtherWrites(engine: Engine, rule: WriteEffects): void {
    watchSockets(engine, rule, (fields) => this.#kindOfOne(fields))
  }

  /** This is how a server asks for the text of a persisted query that it does not have. */
  wasRefused(response: Buffer): boolean {
    const isNotFound = ({ data, errors }: Record<string, unknown>) =>
      data == null &&
      Array.isArray(errors) &&
      errors.some((one) => isRecord(one) && NOT_FOUND.test(String(one.message)))
    return resultsIn(response)?.every(isNotFound) ?? false
  }

  /** A batch has one status for all its operations, and a resolver can set one too. */
  wroteDespite(kind: OperationKind, status: number, response: Buffer | undefined): boolean {
    return (
      /"data":\s*\{/.test(String(response)) ||
      (kind === 'write' && !BEFORE_EXECUTION.includes(status))
    )
  }

  /** Servers differ in whether the URL or the body of a POST decides, so this tries both. */
  #kindsWith(search: URLSearchParams, fields: Record<string, unknown>): OperationKind[] {
    const rivals = (name: string) => search.getAll(name).filter((value) => value !== fields[name])
    if (FIELDS.some((name) => name !== 'operationName' && rivals(name).length > 0))
      return ['unknown']
    const [rival, ...more] = new Set(rivals('operationName'))
    // Each further name would have the document hashed again, as often as a client likes.
    if (more.length > 0) return ['unknown']
    const readings = rival === undefined ? [fields] : [fields, { ...fields, operationName: rival }]
    return readings.map((one) => this.#kindOfOne(one))
  }

  #kindOfOne(fields: Record<string, unknown>): OperationKind {
    const operations = this.#operationsOf(fields)
    // A server may accept syntax that this version of `graphql` does not.
    if (!operations?.length) return 'unknown'
    const { operationName: wanted } = fields
    const chosen = wanted ? operations.filter(({ name }) => name === wanted) : operations
    if (chosen.some(({ type }) => type === 'mutation')) return 'write'
    return chosen.length === 1 && chosen[0]?.type === 'query' ? 'read' : 'neither'
  }

  #operationsOf(fields: Record<string, unknown>): Operations | undefined {
    const { query, extensions, persisted } = fields
    const automatic = isRecord(extensions) ? extensions.persistedQuery : undefined
    const ids = [
      isRecord(automatic) ? automatic.sha256Hash : automatic,
      // Mercurius takes the id of a prepared query in place of its text.
      persisted ? query : undefined,
      ...ID_FIELDS.map((name) => fields[name]),
    ].filter((id) => id != null)
    const text = persisted || query == null || query === '' ? undefined : query
    if (text !== undefined && typeof text !== 'string') return undefined

    const hash = text === undefined ? undefined : hashOf(text)
    const ofText = text === undefined ? undefined : this.#documents.read(text, hash)
    const [id] = ids
    if (id === undefined || (ids.length === 1 && id === hash)) return ofText
    // With both a text and another document's id, it is not known which the server will run.
    return ids.length === 1 && typeof id === 'string' && !ofText ? this.#byId(id) : undefined
  }

  #byId(id: string): Operations | undefined {
    try {
      const text = this.persisted?.(id)
      return typeof text === 'string' ? this.#documents.read(text) : this.#documents.byHash(id)
    } catch {
      return undefined
    }
  }
}
