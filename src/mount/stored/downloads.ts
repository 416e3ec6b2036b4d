import type { ServerResponse } from 'node:http'
import type { Engine } from '../../engine/engine.js'
import { isClosed } from '../../host/node.js'
import { PLAIN, STREAMED } from '../../wire/deliver.js'
import type { ResponseEntry } from './response-entry.js'

// A smaller body fits in the socket's own buffer, so no client can keep it in memory.
const LARGE_BYTES = 256 * 1024

/**
 * The large bodies that clients are still reading. A slow client keeps its whole body in memory,
 * also once the entry has been evicted, whereas a handler that streams would wait for that client.
 */
export class Downloads {
  readonly #sending = new Map<Buffer, { readonly key: string | undefined; clients: number }>()

  constructor(
    private readonly engine: Engine,
    /** How much may be in memory only because clients are reading it. */
    private readonly limit: number,
  ) {}

  /** False if the handler should stream this body again, because too much memory is taken. */
  hasRoomFor(entry: ResponseEntry): boolean {
    if (!isLargeStream(entry) || this.#sending.has(entry.body)) return true
    const memory = this.engine.entries.local?.map
    let bytes = 0
    for (const [body, { key }] of this.#sending)
      if (key === undefined || memory?.nodeOf(key)?.value?.body !== body) bytes += body.length
    return bytes < this.limit
  }

  /** Counts an entry's body until the response has closed. */
  add(entry: ResponseEntry, outgoing: ServerResponse): void {
    if (!isLargeStream(entry) || isClosed(outgoing)) return
    const { body, localKey } = entry
    const download = this.#sending.get(body) ?? { key: localKey, clients: 0 }
    download.clients++
    this.#sending.set(body, download)
    outgoing.once('close', () => --download.clients || this.#sending.delete(body))
  }
}

function isLargeStream({ body, meta }: ResponseEntry): boolean {
  return body.length > LARGE_BYTES && ((meta.manner ?? PLAIN) & STREAMED) !== 0
}
