import type { RunScope } from '../../dependencies/scope.js'
import { namesIn } from '../../entry/invalidation.js'
import { isSqlTag } from '../../entry/sql-tags.js'
import type { Head } from '../../http/head.js'
import { exposeTags, keepFromCdn } from '../../http/tag-fields.js'
import type { RequestContext } from '../request/context.js'

/** Lists an entry's tags for a CDN. False if they do not fit, in which case it is told not to store. */
export function exposeTagsOf(
  { mount }: RequestContext,
  head: Head,
  own: readonly string[],
  scope: RunScope,
) {
  // Nothing purges a CDN by the tags of SQL, and they would tell every client the tables' names.
  const used = namesIn(scope.used().tags, 't').filter((tag) => !isSqlTag(tag))
  const tags = [...new Set([...own, ...used])]
  if (exposeTags(head, tags, mount.limits.headBytes)) return true
  // A purge by tag would miss the CDN's copy, if it kept one with some or none of the tags.
  keepFromCdn(head)
  mount.warnOfHeader(
    'Cache-Tag',
    `a response's ${tags.length} tags do not fit in a head of ${mount.limits.headBytes} bytes, so ` +
      'CDNs are told not to store it. Use fewer or shorter tags, or raise limits.headBytes if ' +
      'your proxies accept more.',
  )
  return false
}
