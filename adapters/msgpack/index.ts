import { Packr } from 'msgpackr'
import { checkPeer } from '../../src/options/peers.js'
import { refuseHiddenParts } from '../../src/values/hidden-content.js'
import { ownSerializer } from '../../src/values/lost-types.js'
import type { Serializer } from '../../src/values/options.js'

checkPeer('msgpackr', 'herdless/msgpack')

// Each value includes its own record definitions, so any process can decode it.
const packr = new Packr({ moreTypes: true, int64AsType: 'bigint' })

/**
 * A MessagePack serializer, which preserves dates, bytes, maps, sets and big integers.
 *
 * @example
 * const cache = createCache({ values: { serializer: msgpack } })
 */
export const msgpack: Serializer = ownSerializer(
  'msgpack',
  (value, onLoss) => {
    refuseHiddenParts(value, onLoss, (part) => 'toJSON' in part)
    return packr.pack(value)
  },
  (bytes) => packr.unpack(bytes) as unknown,
)
