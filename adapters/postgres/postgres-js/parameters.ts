// postgres.js declares types for its parameters, and the app's own serializers make their text. So
// the values are taken from what was sent, and only where the server reads that text as it stands.

const [BOOLEAN, INTEGER, TEXT, UUID] = [16, 23, 25, 2950]
/** Types from here on are the database's own, such as enums, domains and arrays of those. */
const FIRST_OWN = 16384

/** The types that tags can use. A type of 0 is left to the server, as pg leaves them all. */
const SCALARS = new Map([
  [BOOLEAN, BOOLEAN],
  [UUID, UUID],
  ...[20, 21, INTEGER].map((oid) => [oid, INTEGER] as const),
  ...[0, TEXT, 1043].map((oid) => [oid, TEXT] as const),
])
const ELEMENTS = new Map([
  [1000, BOOLEAN],
  [2951, UUID],
  ...[1005, 1007, 1016].map((oid) => [oid, INTEGER] as const),
  ...[1009, 1015].map((oid) => [oid, TEXT] as const),
])

/** An element of an array, with the comma or brace after it. */
const ELEMENT = /(?:"([^"\\]*(?:\\.[^"\\]*)*)"|([\w-]+))(?:,|\}$)/gsy
const LONGEST_ARRAY = 100_000

/** A typed value may be stored in a text column, which then gets the server's own spelling of it. */
function scalarOf(text: string, type: number | undefined): unknown {
  if (type === TEXT) return text
  if (type === INTEGER) return /^(?:0|-?[1-9]\d*)$/.test(text) ? text : undefined
  if (type === UUID)
    return /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/.test(text) ? text : undefined
  if (type === BOOLEAN && /^(?:t|f|true|false)$/.test(text)) return text.startsWith('t')
  return undefined
}

function arrayOf(text: string, type: number): unknown[] | undefined {
  if (text === '{}') return []
  if (!text.startsWith('{') || !text.endsWith('}') || text.length > LONGEST_ARRAY) return undefined
  const values: unknown[] = []
  let length = 1
  for (const [all, quoted, bare = ''] of text.slice(1).matchAll(ELEMENT)) {
    length += all.length
    const element = quoted?.replace(/\\(.)/gs, '$1') ?? bare
    values.push(bare.toUpperCase() === 'NULL' ? null : scalarOf(element, type))
  }
  return length === text.length ? values : undefined
}

/** The parameters of a query as tags can use them. Undefined stands for one that they cannot. */
export function parametersOf(sent: readonly unknown[], types: readonly number[]): unknown[] {
  return sent.map((text, at) => {
    if (typeof text !== 'string') return text === null ? null : undefined
    const type = types[at] ?? 0
    if (type === 0 || type >= FIRST_OWN) return text.startsWith('{') ? arrayOf(text, TEXT) : text
    const element = ELEMENTS.get(type)
    return element ? arrayOf(text, element) : scalarOf(text, SCALARS.get(type))
  })
}
