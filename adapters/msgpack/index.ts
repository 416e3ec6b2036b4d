import { Packr } from 'msgpackr'
import type { Serializer } from '../../src/values/options.js'

// Each value carries its own record definitions, so any process can read it.
const packr = new Packr({ moreTypes: true, int64AsType: 'bigint' })

/**
 * MessagePack, which keeps dates, bytes, maps, sets and big integers.
 *
 * @example
 * const cache = createCache({ values: { serializer: msgpack } })
 */
export const msgpack: Serializer = {
  name: 'msgpack',
  serialize: (value) => packr.pack(value),
  deserialize: (bytes) => packr.unpack(bytes) as unknown,
}
