import type { Exchange } from '../../exchange/exchange.js'
import {
  ANY_CREDENTIALS,
  type CredentialKinds,
  credentialsIn,
  joinKinds,
  looksLikeCredential,
  NO_CREDENTIALS,
  OTHER_HEADER,
  SIGNED_IN,
} from '../../http/credentials.js'
import { hasAudience, type Rule } from '../../rules/rule.js'
import { unwatched } from '../../wire/header-reads.js'
import type { Mount } from './mount.js'

/** A header that only looks like a credential is exempt if the rule ignores it or splits by it. */
function isLookalike(rule: Rule, name: string): boolean {
  return looksLikeCredential(name) && !rule.ignoreHeaders?.(name) && !rule.vary.includes(name)
}

export function isCredential(rule: Rule, name: string): boolean {
  return rule.credentials.includes(name) || isLookalike(rule, name)
}

/** The credentials that keep this request from sharing. There are none under `user` or `shared`. */
export function credentialsOf(mount: Mount, rule: Rule, exchange: Exchange): CredentialKinds {
  if (hasAudience(rule)) return NO_CREDENTIALS
  const shown = credentialsShown(rule, exchange)
  if (shown & OTHER_HEADER) warnOfLookalikes(mount, rule, exchange)
  return shown
}

/** The credentials that the request has, whether or not the rule minds them. */
export function credentialsShown(rule: Rule, exchange: Exchange): CredentialKinds {
  const headers = unwatched(exchange.incoming.headers)
  let shown = credentialsIn(headers, rule.credentials, rule.isIgnoredCookie)
  for (const name in headers) if (isLookalike(rule, name)) shown = joinKinds(shown, OTHER_HEADER)
  try {
    return exchange.isSignedIn() ? joinKinds(shown, SIGNED_IN) : shown
  } catch {
    // The user is behind a getter, and it threw.
    return ANY_CREDENTIALS
  }
}

/** True if `shared` lets this request fill an entry, though a guard may have admitted it alone. */
export function mayMeetGuard(rule: Rule, exchange: Exchange): boolean {
  // Fastify has a request object of its own, and runs its guards before the look-up.
  if (!rule.shared || !rule.observeGuards || exchange.request !== exchange.incoming) return false
  return credentialsShown(rule, exchange) !== NO_CREDENTIALS
}

/** A CDN may add such a header to every request, and then nothing at all would be cached. */
function warnOfLookalikes(mount: Mount, rule: Rule, exchange: Exchange): void {
  for (const name in unwatched(exchange.incoming.headers)) {
    if (rule.credentials.includes(name) || !isLookalike(rule, name)) continue
    mount.warnOfHeader(
      name,
      `requests with the header ${name} are not cached, because its name looks like a ` +
        'credential. If it is one, add it to credentials. If not, add it to ignoreHeaders.',
    )
  }
}
