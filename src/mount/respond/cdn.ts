// What a response under `cdnTtl` tells a shared cache in front of the app.
import { hash } from 'node:crypto'
import { isNeverPurged, KEY_LENGTH, keysFor, MAX_KEYS } from '../../cdn/keys.js'
import { NO_CREDENTIALS } from '../../http/credentials.js'
import { keyedEtag } from '../../http/encoding.js'
import { members } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { lengthOf } from '../../http/stored-fields.js'
import { keepFromCdn, LATER_BYTES, listTags, roomIn } from '../../http/tag-fields.js'
import { addVary } from '../../http/vary.js'
import { credentialsShown } from '../../observe/identity.js'
import type { Rule } from '../../rules/rule.js'
import { Template } from '../../rules/template.js'
import type { RequestContext } from '../match/context.js'
import { FORWARDING_HEADERS } from '../match/key.js'
import type { Mount } from '../mount.js'
import type { ResponseEntry, ResponseMeta } from '../stored/response-entry.js'

/** A response's keys, and its validators for those keys. */
export interface Keyed extends Pick<ResponseMeta, 'etag' | 'lastModified' | 'manner'> {
  /** It is empty if a purge could miss the response, which a CDN then must not keep. */
  readonly keys?: readonly string[]
}

/** Each key stands in two headers, with a separator. */
const BYTES_FOR_A_KEY = 2 * (KEY_LENGTH + 1)

/** A 304 may not update the keys of the CDN's copy, so a response with other keys has another ETag. */
export function keyed(
  { mount, rule }: RequestContext,
  tags: readonly string[],
  meta: ResponseMeta,
): Keyed {
  if (rule.cdnTtl === 0 || !mount.engine.cdn) return meta
  const room = mount.limits.headBytes - lengthOf(meta.fields) - 2 * LATER_BYTES
  const limit = Math.max(2, Math.min(MAX_KEYS, Math.floor(room / BYTES_FOR_A_KEY)))
  const keys = tags.some(isNeverPurged) ? [] : keysFor(tags, limit)
  const { etag, lastModified, manner } = meta
  const mark = hash('sha256', keys.join(), 'hex').slice(0, 8)
  return { keys, etag: etag && keyedEtag(etag, mark), lastModified, manner }
}

const known = new WeakMap<ResponseEntry, Keyed>()

export function validatorsOf(ctx: RequestContext, entry: ResponseEntry): Keyed {
  if (ctx.rule.cdnTtl === 0) return entry.meta
  let own = known.get(entry)
  if (!own) known.set(entry, (own = keyed(ctx, entry.tags, entry.meta)))
  return own
}

/**
 * For how many seconds a CDN may keep a current response. It is 0 for a caller with credentials, even
 * under `shared`, since the guards that let that caller in do not run at the CDN.
 */
export function secondsForCdn(ctx: RequestContext, meta: ResponseMeta, msLeft = Infinity): number {
  const { rule, mount, exchange } = ctx
  const isForOne = ctx.isPersonal || (meta.inputs ?? meta.scopes) !== undefined
  if (isForOne || meta.askAlways || meta.status >= 500 || ctx.method === 'POST') return 0
  // A purge that came before this process hears of its invalidation would miss the copy.
  if (mount.engine.invalidations.isCutOff) return 0
  if (credentialsShown(rule, exchange) !== NO_CREDENTIALS) return 0
  return Math.max(0, Math.floor(Math.min(rule.cdnTtl, msLeft) / 1000))
}

/** The same for a stored entry, which may be stale, or have been overtaken while its waiters woke. */
export function secondsForEntry(ctx: RequestContext, entry: ResponseEntry, now: number): number {
  const { meta, createdAt } = entry
  if (!ctx.mount.engine.entries.isLive(entry, now) || entry.staleAt <= now) return 0
  return secondsForCdn(ctx, meta, createdAt + (meta.holdsFor ?? Infinity) - now)
}

/** With no word from the app, stock Varnish would keep a response for two minutes. */
export function withholdFromCdn({ engine }: Mount, head: Head): void {
  if (head.get('cache-control') === undefined) head.set('Cache-Control', 'private, no-cache')
  // Whatever the app says, no purge could find this copy.
  if (engine.cdn) keepFromCdn(head)
}

/** Lets a CDN keep the response, given its final head. False if it may not, and then nothing is set. */
export function offerToCdn(
  { rule, mount }: RequestContext,
  head: Head,
  seconds: number,
  { keys }: Keyed,
): boolean {
  const own = head.get('cache-control')
  const directives =
    own === undefined ? [`max-age=${Math.floor(rule.clientTtl / 1000)}`] : members(own)
  const has = (pattern: RegExp) => directives.some((one) => pattern.test(one))
  if (seconds === 0 || keys?.length === 0 || head.get('set-cookie') !== undefined) return false
  if (has(/^(?:private|no-store|no-cache)\b/i)) return false
  if (keys && roomIn(head, mount.limits.headBytes) < keys.length * BYTES_FOR_A_KEY) {
    mount.warnOfHeader(
      'Surrogate-Key',
      `a response's keys do not fit in a head of ${mount.limits.headBytes} bytes, so CDNs are told ` +
        'not to store it. Raise limits.headBytes if your proxies accept more.',
    )
    return false
  }
  if (keys) listTags(head, keys)
  if (!has(/^s-maxage=/i))
    head.set('Cache-Control', [...directives, `s-maxage=${seconds}`].join(', '))
  // Varnish takes `Age` off the lifetime and nginx does not. The entry is as good as new for both.
  if (own === undefined && head.get('age') !== undefined) head.remove('age')
  addVary(head, headersInKey(rule))
  return true
}

const headersByRule = new WeakMap<Rule, readonly string[]>()

/**
 * The request headers that choose an entry and yet are not in its own `Vary`. Each is named even if this
 * request lacks it, or the copy for plain HTTP, such as a redirect, would be given out for HTTPS too.
 */
function headersInKey(rule: Rule): readonly string[] {
  const known = headersByRule.get(rule)
  if (known) return known
  const { key, shared, credentials, host, ignoreHeaders } = rule
  const names = new Set([
    // `s-maxage` would otherwise let the CDN give this copy to callers with credentials (RFC 9111 3.5).
    ...(shared ? [] : credentials),
    // Some CDNs store nothing with these in `Vary`. Where the CDN sets them itself, they can be left out.
    ...(host ? FORWARDING_HEADERS.filter((name) => !ignoreHeaders?.(name)) : []),
    ...(key instanceof Template ? key.names('header') : []),
    ...(key instanceof Template && key.names('cookie').length > 0 ? ['cookie'] : []),
  ])
  headersByRule.set(rule, [...names])
  return [...names]
}
