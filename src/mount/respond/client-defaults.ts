import type { Head } from '../../http/head.js'
import { addVary } from '../../http/vary.js'
import type { RequestContext } from '../request/context.js'
import { isCredential } from '../request/credentials.js'

/** Tells browsers how to cache a response, unless some layer has. `age` is in seconds. */
export function addClientDefaults({ rule, headers }: RequestContext, head: Head, age: number) {
  if (head.get('cache-control') !== undefined) return
  if (head.status >= 500) return head.set('Cache-Control', 'no-cache')
  if (rule.clientTtl === 0)
    return head.set('Cache-Control', rule.user ? 'private, no-cache' : 'no-cache')
  // Browsers subtract `Age` from `max-age`, so add it back.
  head.set('Cache-Control', `private, max-age=${Math.floor(rule.clientTtl / 1000) + age}`)
  if (!rule.user) return
  // Without this, the next person to sign in on that browser would get the last one's copy.
  const sent = Object.keys(headers).filter((name) => isCredential(rule, name))
  addVary(head, [...new Set([...rule.credentials, ...sent])])
}
