import type { Exchange } from '../../exchange/exchange.js'
import { returnedTags } from '../../options/tags.js'
import type { UserCallback } from '../../rules/rule.js'
import { FAILED, type Mount } from './mount.js'

/** The tags that a user's function gives, or undefined if it failed. */
export function tagsFrom(
  mount: Mount,
  source: UserCallback,
  exchange: Exchange,
): string[] | undefined {
  const given = mount.call(source, exchange.request, exchange.response)
  if (given === FAILED) return undefined
  try {
    return returnedTags(given, 'its result')
  } catch (error) {
    mount.engine.reporter.callbackFailed(source.option, error)
    return undefined
  }
}
