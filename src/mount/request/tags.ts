import { invalid } from '../../options/check.js'
import type { UserCallback } from '../../rules/rule.js'
import type { Exchange } from '../../exchange/exchange.js'
import { FAILED, type Mount } from './mount.js'

/** The tags that a user's function gives, or undefined if it failed. */
export function tagsFrom(
  mount: Mount,
  source: UserCallback,
  exchange: Exchange,
): string[] | undefined {
  const given = mount.call(source, exchange.request, exchange.response)
  if (given === FAILED) return undefined
  const tags = [given].flat().filter((tag) => tag != null && tag !== false && tag !== '')
  if (tags.every((tag) => typeof tag === 'string' || typeof tag === 'number'))
    return tags.map(String)
  mount.engine.reporter.callbackFailed(source.option, invalid('its result', given, 'Give strings.'))
  return undefined
}
