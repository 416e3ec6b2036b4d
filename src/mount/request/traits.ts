import type { Traits } from '../../flight/traits.js'
import type { RequestContext } from './context.js'
import { mayMeetGuard } from './credentials.js'
import { strippedUrl } from './dropped-query.js'

// Other processes receive these bits with a lock's release, so their values must not change.
const HAS_CREDENTIALS = 1
const HAS_RANGE = 2
const HAS_DROPPED_QUERY = 4

/** Pass false for `withRange` where a `Range` header had no part in the response's fate. */
export function traitsOf(ctx: RequestContext, withRange = true): Traits {
  const { headers, rule, exchange } = ctx
  const credentials = ctx.credentials || mayMeetGuard(rule, exchange)
  const dropped = strippedUrl(ctx) === undefined ? 0 : HAS_DROPPED_QUERY
  const hasRange = withRange && headers.range !== undefined
  return ((credentials ? HAS_CREDENTIALS : 0) | (hasRange ? HAS_RANGE : 0) | dropped) as Traits
}
