// The private fields of the driver and of Mongoose. docs/internals/architecture.md lists the other
// undocumented parts.
import { isMap, isProxy, isUint8Array } from 'node:util/types'

/** The name of a BSON class, such as `ObjectId`. The serializer goes by it too. */
export const bsonTypeOf = (value: object) => (value as { _bsontype?: string })._bsontype

/** One of the objects through which a client sends its commands, if it has begun to connect. */
export function serverOf(client: object): object | undefined {
  const { topology } = client as { topology?: { s?: { servers?: Map<string, object> } } }
  return topology?.s?.servers?.values().next().value
}

interface MongooseValue {
  readonly isMongooseArrayProxy?: boolean
  readonly __array?: unknown[]
  readonly $isMongooseMap?: boolean
  readonly isMongooseBuffer?: boolean
  readonly _subtype?: number
  readonly $__?: { readonly wasPopulated?: { readonly value?: unknown } }
  readonly _doc?: Record<string, unknown>
  readonly constructor: { readonly base?: { readonly Document?: { readonly prototype: object } } }
}

const isDocument = (value: unknown): value is MongooseValue =>
  typeof value === 'object' && value !== null && !isProxy(value) && Object.hasOwn(value, '$__')

/** A populated document is stored as its id. Of any other, it matters only that it is a document. */
function depopulated({ $__: state, _doc: fields }: MongooseValue): unknown {
  return state?.wasPopulated ? (state.wasPopulated.value ?? fields?._id) : {}
}

function fieldsOfDocument(document: MongooseValue): object | undefined {
  const standard = document.constructor.base?.Document?.prototype
  const isStandard = (name: string) =>
    Reflect.get(document, name) === Reflect.get(standard ?? {}, name)
  if (!document._doc || !['toBSON', 'toObject'].every(isStandard)) return undefined
  const fields = Object.getOwnPropertyDescriptors(document._doc)
  for (const field of Object.values(fields))
    if (isDocument(field.value)) field.value = depopulated(field.value)
  return Object.defineProperties({}, fields)
}

/** What the `toBSON` of one of Mongoose's own types would give, as far as tags go. It is not called. */
export function mongooseDataOf(given: unknown): object | undefined {
  const value = given as MongooseValue
  if (isProxy(given))
    return Array.isArray(given) && value.isMongooseArrayProxy ? value.__array : undefined
  if (isDocument(given)) return fieldsOfDocument(value)
  if (isMap(given)) return value.$isMongooseMap ? given : undefined
  if (!isUint8Array(given) || !value.isMongooseBuffer) return undefined
  return { _bsontype: 'Binary', sub_type: value._subtype, buffer: given, position: given.length }
}
