// Which values MySQL takes for equal. A value that is not spelled here counts as any value.
import type { Bounds } from '../../../src/sql/catalog/facts.js'
import type { OwnType } from '../../../src/sql/statement.js'
import { canonical, digest, NULL } from '../../../src/sql/values.js'
import { Bytes } from '../bytes.js'

/** Under these, two texts of printable ASCII are equal only if they differ at most in case. */
export const IGNORES_CASE =
  /^(?:utf8(?:mb[34])?_(?:general|unicode|unicode_520|0900_a[is]|uca1400_a[is])|ascii_general|latin1_(?:swedish|general))_ci$/
/** Under these, only if they are the same. */
export const KEEPS_CASE =
  /^(?:utf8(?:mb[34])?|ascii|latin1)_(?:(?:0900_|nopad_)?bin|(?:0900|uca1400)_as_cs)$/

const BITS: Readonly<Record<string, number | undefined>> = {
  tinyint: 8,
  smallint: 16,
  mediumint: 24,
  int: 32,
  bigint: 64,
}

const typeOf = (name: string, spell: OwnType['spell']): OwnType => ({
  name,
  spell: (value) => (value === null ? NULL : spell(value)),
})

function spellInteger(value: unknown): string | undefined {
  // A string is compared with a number as a double, so a longer one may equal several integers.
  if (typeof value === 'string' && value.length > 15) return undefined
  return canonical(typeof value === 'boolean' ? Number(value) : value, 'integer')
}

const INTEGER = typeOf('integer', spellInteger)
const FLAG = { ...INTEGER, isFlag: true }
const BYTES = typeOf('bytes', (value) => (value instanceof Bytes ? digest(value.hex) : undefined))
const UUID = typeOf('uuid', (value) =>
  typeof value === 'string' && /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/i.test(value)
    ? digest(value.toLowerCase())
    : undefined,
)

/**
 * Other letters can equal these, as `é` does `e`, and so count as any value. So do a number, which
 * equals every text that begins with it, and trailing spaces, which most collations ignore.
 */
function textUnder(collation: string): OwnType | undefined {
  const ignoresCase = IGNORES_CASE.test(collation)
  if (!ignoresCase && !KEEPS_CASE.test(collation)) return undefined
  return typeOf(collation, (value) =>
    typeof value === 'string' && /^[ -~]*[!-~]$/.test(value)
      ? digest(ignoresCase ? value.toLowerCase() : value)
      : undefined,
  )
}

/** A number may stand for a member by its position, and what is no member may be stored as `''`. */
function enumUnder(collation: string, definition: string): OwnType | undefined {
  const text = textUnder(collation)
  if (!text || !/^enum\('[a-z][\w -]*'(?:,'[a-z][\w -]*')*\)$/i.test(definition)) return undefined
  const members = new Set(
    definition
      .slice(6, -2)
      .split("','")
      .map((one) => text.spell(one)),
  )
  return typeOf(`${collation} ${definition}`, (value) => {
    const spelled = text.spell(value)
    return members.has(spelled) ? spelled : undefined
  })
}

export interface Declared {
  /** Such as `int(10) unsigned`. */
  readonly definition: string
  readonly collation: string
  readonly length: number
  readonly isNullable: boolean
  readonly isCounter: boolean
}

/** Outside strict mode, and under IGNORE, the server cuts a value down to its bounds. */
export function keyTypeOf(column: Declared): { type: OwnType | undefined; bounds?: Bounds } {
  const { definition, collation, length, isNullable, isCounter } = column
  const [kind = ''] = /^\w+/.exec(definition) ?? []
  const takesNull = isNullable && !isCounter
  const bits = BITS[kind]
  if (bits) {
    const isSigned = !definition.includes('unsigned')
    // Near 2 ** 63, numbers are 1,024 or more apart.
    const most = 2 ** (isSigned ? bits - 1 : bits) - (bits === 64 ? 4096 : 1)
    const least = isCounter ? 1 : isSigned ? -most : 0
    const type = definition.startsWith('tinyint(1)') ? FLAG : INTEGER
    return { type, bounds: { of: 'value', least, most, takesNull } }
  }
  // BINARY pads a shorter value with zeros.
  const bounds = {
    of: 'length',
    least: kind === 'binary' ? length : 0,
    most: length || 36,
    takesNull,
  } as const
  if (kind === 'uuid') return { type: UUID, bounds }
  if (kind === 'binary' || kind === 'varbinary') return { type: BYTES, bounds }
  if (kind === 'enum') return { type: enumUnder(collation, definition), bounds }
  return /^(?:var)?char$|text$/.test(kind)
    ? { type: textUnder(collation), bounds }
    : { type: undefined }
}
