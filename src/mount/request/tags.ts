import type { Exchange } from '../../exchange/exchange.js'
import { returnedTags } from '../../options/tags.js'
import type { UserCallback } from '../../rules/rule.js'
import type { Params } from '../../rules/template.js'
import { FAILED, type Mount } from './mount.js'

/** The tags that a user's function gives, or undefined if it failed. */
export function tagsFrom(
  mount: Mount,
  source: UserCallback,
  exchange: Exchange,
  params: Params,
): string[] | undefined {
  const given = mount.call(source, exchange, params)
  if (given === FAILED) return undefined
  try {
    return returnedTags(given, 'its result')
  } catch (error) {
    mount.engine.reporter.callbackFailed(source.option, error)
    return undefined
  }
}
