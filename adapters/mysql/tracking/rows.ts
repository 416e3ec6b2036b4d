// Takes the values of a result from the bytes that the server sent, so that no option or `typeCast` of
// the app's can change them.
import type { Rows } from '../../../src/sql/values.js'
import { Bytes, LONGEST_KEY } from '../bytes.js'
import type { Packet } from './internals.js'

const [NULL, BINARY_CHARSET, UNSIGNED, JSON_TYPE] = [0xfb, 63, 32, 245]
/** By the protocol's number for a type, how many bytes it has in the rows of a prepared statement. */
const INTEGERS: Readonly<Record<number, number | undefined>> = { 1: 1, 2: 2, 3: 4, 8: 8, 9: 4 }
const OTHERS: Readonly<Record<number, number | undefined>> = { 4: 4, 5: 8, 13: 2 }

interface Field {
  readonly name: string
  readonly type: number
  readonly isUnsigned: boolean
  readonly isBinary: boolean
}

export class Cursor {
  constructor(
    readonly buffer: Buffer,
    public at: number,
  ) {}

  /** Reads a number in the protocol's form of one to nine bytes. */
  number(): number {
    const first = this.buffer.readUInt8(this.at++)
    if (first < 0xfc) return first
    const from = this.skip(first === 0xfc ? 2 : first === 0xfd ? 3 : 8)
    return first === 0xfe
      ? Number(this.buffer.readBigUInt64LE(from))
      : this.buffer.readUIntLE(from, first - 0xfa)
  }

  /** Gives where the skipped bytes begin. */
  skip(length: number): number {
    this.at += length
    return this.at - length
  }
}

function fieldIn({ buffer, offset, end }: Packet): Field {
  const cursor = new Cursor(buffer, offset)
  // The name follows those of the catalog, the schema, and the table with and without its alias.
  for (let n = 0; n < 4; n++) cursor.skip(cursor.number())
  const name = buffer.toString('utf8', cursor.skip(cursor.number()), cursor.at).toLowerCase()
  const type = buffer.readUInt8(end - 6)
  const isBinary = buffer.readUInt16LE(end - 12) === BINARY_CHARSET && type !== JSON_TYPE
  return { name, type, isBinary, isUnsigned: (buffer.readUInt16LE(end - 5) & UNSIGNED) !== 0 }
}

/** Only ASCII is ever compared, and other bytes stay outside it when they are read as Latin-1. */
function textAt(cursor: Cursor, { type, isBinary }: Field): unknown {
  const { buffer } = cursor
  const [from, to] = [cursor.skip(cursor.number()), cursor.at]
  if (INTEGERS[type]) {
    const text = buffer.toString('latin1', from, to)
    return text.length > 15 && /^-?\d+$/.test(text) ? BigInt(text) : text
  }
  if (!isBinary) return buffer.toString('latin1', from, to)
  return to - from > LONGEST_KEY ? undefined : new Bytes(buffer.toString('hex', from, to))
}

function binaryAt(cursor: Cursor, field: Field): unknown {
  const { buffer } = cursor
  const { type, isUnsigned } = field
  const [size, other] = [INTEGERS[type], OTHERS[type]]
  if (other) return void cursor.skip(other)
  if (!size) return textAt(cursor, field)
  const from = cursor.skip(size)
  if (size === 8) return isUnsigned ? buffer.readBigUInt64LE(from) : buffer.readBigInt64LE(from)
  return isUnsigned ? buffer.readUIntLE(from, size) : buffer.readIntLE(from, size)
}

function textRow({ buffer, offset }: Packet, fields: readonly Field[]): unknown[] {
  const cursor = new Cursor(buffer, offset)
  return fields.map((field) =>
    buffer[cursor.at] === NULL ? (cursor.skip(1), null) : textAt(cursor, field),
  )
}

function binaryRow({ buffer, offset }: Packet, fields: readonly Field[]): unknown[] {
  // After a first byte comes one bit for each null, from the third bit on.
  const cursor = new Cursor(buffer, offset + 1 + ((fields.length + 9) >> 3))
  const isNull = (bit: number) => buffer.readUInt8(offset + 1 + (bit >> 3)) & (1 << (bit & 7))
  return fields.map((field, at) => (isNull(at + 2) ? null : binaryAt(cursor, field)))
}

/** The packets of one result. They are decoded only if a run needs their values. */
export class SentRows implements Rows {
  readonly definitions: Packet[] = []
  readonly packets: Packet[] = []
  #fields: Field[] | undefined
  #rows: unknown[][] | undefined

  constructor(private readonly isPrepared: boolean) {}

  get names(): string[] {
    return this.#allFields().map(({ name }) => name)
  }

  get rows(): unknown[][] {
    const decode = this.isPrepared ? binaryRow : textRow
    return (this.#rows ??= this.packets.map((packet) => decode(packet, this.#allFields())))
  }

  #allFields(): Field[] {
    return (this.#fields ??= this.definitions.map(fieldIn))
  }
}
