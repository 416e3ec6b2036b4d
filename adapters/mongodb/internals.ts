// The driver's private fields. Its other undocumented parts are listed in docs/internals/architecture.md.

/** The name of a BSON class, such as `ObjectId`. The serializer goes by it too. */
export const bsonTypeOf = (value: object) => (value as { _bsontype?: string })._bsontype

/** One of the objects through which a client sends its commands, if it has begun to connect. */
export function serverOf(client: object): object | undefined {
  const { topology } = client as { topology?: { s?: { servers?: Map<string, object> } } }
  return topology?.s?.servers?.values().next().value
}
