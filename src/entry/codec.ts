import { createHash, hash } from 'node:crypto'
import { isRecord, isTextList } from '../options/check.js'
import { asBuffer, ownedCopy } from './bytes.js'
import { type Entry, makeEntry, type Provenance, type ReadVersion } from './entry.js'

/** A position in an invalidation log. Counters from different epochs cannot be compared. */
export interface Position {
  readonly epoch: string
  readonly counter: number
}

// The byte layout is documented in docs/internals/formats.md. Increase VERSION whenever it changes.
const MAGIC = 0x6864
const VERSION = 1
const AT = { version: 2, checksum: 3, flags: 11, numbers: 12, length: 48, description: 52 }
const NUMBER_BYTES = 6
const MAX_NUMBER = 2 ** 47 - 1

export class CorruptEntry extends Error {
  override readonly name = 'CorruptEntry'
}

const CHECKSUM_DIGITS = 2 * (AT.flags - AT.checksum)

// The checksum covers the key, so an entry that turns up under the wrong key is rejected too.
function checksum(key: string, bytes: Buffer): string {
  const covered = bytes.subarray(AT.flags)
  // Copying a small entry costs less than the object that would hash it in two parts.
  const hex =
    bytes.length < Buffer.poolSize / 2
      ? hash('sha256', Buffer.concat([Buffer.from(key), covered]))
      : createHash('sha256').update(key).update(covered).digest('hex')
  return hex.slice(0, CHECKSUM_DIGITS)
}

/**
 * Serializes an entry for a remote store. `skew` is the store's clock minus ours: timestamps are
 * written in the store's time, because that is the one clock all processes share. Only the store
 * reads `markerList`.
 */
export function encodeEntry(
  key: string,
  entry: Entry,
  position: Position,
  skew: number,
  markerList?: unknown,
): Buffer {
  const parts = [position.epoch, entry.tags, entry.names, entry.source, entry.meta]
  const description = JSON.stringify(markerList === undefined ? parts : [...parts, markerList])
  const length = Buffer.byteLength(description)
  // The key is put just before the bytes that the checksum covers, so that one call hashes both and
  // nothing is copied. The first fields then overwrite its end. Every byte is written below.
  const keyLength = Buffer.byteLength(key)
  const room = Buffer.allocUnsafe(keyLength + AT.description + length + entry.body.length)
  const bytes = room.subarray(keyLength)
  room.write(key, AT.flags)
  bytes.write(description, AT.description)
  bytes.set(entry.body, AT.description + length)
  bytes[AT.flags] = Number(entry.softened)
  const { createdAt, staleAt, staleWhileRevalidate, staleIfError, revalidateFor } = entry
  const numbers = [
    position.counter,
    createdAt + skew,
    staleAt + skew,
    staleWhileRevalidate,
    staleIfError,
    revalidateFor,
  ]
  numbers.forEach((number, index) => {
    const whole = Math.min(Math.round(number), MAX_NUMBER)
    bytes.writeIntBE(whole, AT.numbers + index * NUMBER_BYTES, NUMBER_BYTES)
  })
  bytes.writeUInt32BE(length, AT.length)
  const hex = hash('sha256', room.subarray(AT.flags))
  bytes.writeUInt16BE(MAGIC)
  bytes[AT.version] = VERSION
  bytes.write(hex.slice(0, CHECKSUM_DIGITS), AT.checksum, 'hex')
  return bytes
}

type Description = [
  epoch: string,
  tags: string[],
  names: string[],
  source: Provenance,
  meta: unknown,
]

function parseDescription(text: string): Description {
  try {
    const [epoch, tags, names, source, meta] = JSON.parse(text) as unknown[]
    const isWhole =
      typeof epoch === 'string' &&
      isTextList(tags) &&
      isTextList(names) &&
      isRecord(source) &&
      isRecord(meta)
    if (isWhole) return [epoch, tags, names, source as unknown as Provenance, meta]
  } catch {
    // Invalid JSON falls through to the error below.
  }
  throw new CorruptEntry("the entry's description is damaged")
}

/** The byte offset at which the body starts, or Infinity if `start` is too short to tell. */
export function headLength(start: Buffer): number {
  return start.length < AT.description ? Infinity : AT.description + start.readUInt32BE(AT.length)
}

/**
 * Parses a stored entry, or throws `CorruptEntry`. If `key` is undefined, the checksum is skipped,
 * so the bytes may be passed without their body. `keep` is given a view of the body in `stored`, and
 * returns the buffer that the entry holds.
 */
export function decodeEntry(
  key: string | undefined,
  stored: unknown,
  readVersion: ReadVersion,
  skew: number,
  keep = (body: Buffer) => ownedCopy([body]),
): { entry: Entry; position: Position } {
  if (!(stored instanceof Uint8Array))
    throw new CorruptEntry('the store returned something other than bytes')
  const bytes = asBuffer(stored)
  if (bytes.length <= AT.version || bytes.readUInt16BE() !== MAGIC) {
    throw new CorruptEntry('the bytes are not a herdless entry')
  }
  if (bytes[AT.version] !== VERSION) {
    throw new CorruptEntry(`the entry has the unknown format version ${bytes[AT.version]}`)
  }
  if (
    bytes.length < AT.description ||
    (key !== undefined && checksum(key, bytes) !== bytes.toString('hex', AT.checksum, AT.flags))
  ) {
    throw new CorruptEntry('the entry is truncated or damaged')
  }
  const number = (index: number) => bytes.readIntBE(AT.numbers + index * NUMBER_BYTES, NUMBER_BYTES)
  const bodyAt = headLength(bytes)
  const description = bytes.toString('utf8', AT.description, bodyAt)
  const [epoch, tags, names, source, meta] = parseDescription(description)
  return {
    position: { epoch, counter: number(0) },
    entry: makeEntry({
      tags,
      names,
      source,
      meta,
      metaLength: description.length,
      body: keep(bytes.subarray(bodyAt)),
      createdAt: number(1) - skew,
      staleAt: number(2) - skew,
      softened: bytes[AT.flags] === 1,
      staleWhileRevalidate: number(3),
      staleIfError: number(4),
      revalidateFor: number(5),
      readVersion,
    }),
  }
}
