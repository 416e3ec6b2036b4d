import { inspect } from 'node:util'
import { expiryOf } from '../entry/entry.js'
import { nameOf, namesIn } from '../entry/invalidation.js'
import type { ResponseMeta } from '../mount/stored/response-entry.js'
import type { ValueMeta } from '../values/pack.js'
import { BUILT_IN } from '../values/serializers.js'
import type { ScannedEntry } from './scan.js'

/** What is told of an entry. It has nothing of its content. */
export interface EntryInfo {
  /** The same in every tier. */
  readonly id: string
  readonly kind: 'response' | 'value'
  /** A response's path and query, or a value's key. */
  readonly name: string
  readonly host: string | undefined
  /** A value's key, or what a rule's `key` named the response. */
  readonly key: string | undefined
  readonly route: string | undefined
  readonly status: number | undefined
  readonly tags: readonly string[]
  /** The response's own `Vary`. */
  readonly vary: string | undefined
  /** It belongs to one user. */
  readonly private: boolean
  readonly tier: string
  readonly bytes: number
  readonly ageMs: number
  /** Negative once it is stale. */
  readonly freshMs: number
  /** Until the end of its last stale window. */
  readonly keptMs: number
}

export interface Content {
  readonly headers: readonly (readonly [name: string, value: string])[]
  /** Undefined if it is not text. */
  readonly text: string | undefined
  readonly truncated: boolean
}

type Meta = ResponseMeta | ValueMeta

const MAX_TEXT_BYTES = 64 * 2 ** 10

export const isPrivate = ({ meta }: ScannedEntry['entry']) => (meta as Meta).personal

const headersOf = (meta: Meta) =>
  meta.kind === 'value'
    ? []
    : [...meta.fields.set, ...meta.fields.appended].map(
        ([name, value]) => [name, [value].flat().join(', ')] as const,
      )

export function labelOf(entry: ScannedEntry['entry']): string {
  const meta = entry.meta as Meta
  return meta.kind === 'response' ? meta.target : (nameOf(entry)?.slice(1) ?? '')
}

export function infoOf({ id, tier, entry, bytes }: ScannedEntry, now: number): EntryInfo {
  const meta = entry.meta as Meta
  const response = meta.kind === 'response' ? meta : undefined
  return {
    id,
    kind: meta.kind,
    name: labelOf(entry),
    host: response?.host,
    key: namesIn(entry.names, 'k')[0],
    route: entry.source.route,
    status: response?.status,
    tags: namesIn(entry.tags, 't'),
    vary: headersOf(meta).find(([name]) => name.toLowerCase() === 'vary')?.[1],
    private: meta.personal,
    tier,
    bytes,
    ageMs: Math.round(now - entry.createdAt),
    freshMs: Math.round(entry.staleAt - now),
    keptMs: Math.round(expiryOf(entry) - now),
  }
}

function textIn(bytes: Buffer): string | undefined {
  try {
    // As a stream, so that a character that was cut in two is no error.
    const text = new TextDecoder('utf-8', { fatal: true }).decode(bytes, { stream: true })
    return text.includes('\0') ? undefined : text
  } catch {
    return undefined
  }
}

export function contentOf({ meta: given, body }: ScannedEntry['entry']): Content {
  const meta = given as Meta
  let bytes = body
  if (meta.kind === 'value' && meta.format === 'v8' && body.length <= MAX_TEXT_BYTES) {
    try {
      bytes = Buffer.from(
        inspect(BUILT_IN.v8.deserialize(body), { depth: 8, maxArrayLength: 1000 }),
      )
    } catch {
      // A newer Node wrote it.
    }
  }
  return {
    headers: headersOf(meta),
    text: textIn(bytes.subarray(0, MAX_TEXT_BYTES)),
    truncated: bytes.length > MAX_TEXT_BYTES,
  }
}
