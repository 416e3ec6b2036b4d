import type { IncomingMessage } from 'node:http'
import {
  ANY_CREDENTIALS,
  type CredentialKinds,
  credentialsIn,
  joinKinds,
  looksLikeCredential,
  OTHER_HEADER,
  SIGNED_IN,
} from '../http/credentials.js'
import type { Rule } from '../rules/rule.js'
import { unwatchedHeaders } from './headers.js'

// Who the caller is, as far as a request shows it.

/** Where authentication usually leaves a user, on the request or in `res.locals`. */
export const USER_FIELDS = ['user', 'auth', 'userId', 'currentUser'] as const

/** Other names under which sign-in libraries and apps keep their result, such as `req.oidc`. */
export const NAMES_A_USER =
  /user(?!.?agent)|auth(?!ors?$)|oidc|account|principal|claims|identity|member|viewer|admin|role|permission|logged|signed.?in|jwt|^(?:access|id)?_?token$/i

/** A request, in Node's object and in the framework's. */
export interface Caller {
  readonly incoming: IncomingMessage
  readonly request: unknown
  readonly response: unknown
}

function holdsUser(holder: unknown): boolean {
  if (!holder) return false
  const one = holder as Partial<Record<(typeof USER_FIELDS)[number], unknown>>
  return Boolean(one.user || one.auth || one.userId || one.currentUser)
}

/** A header that only looks like a credential is exempt if the rule ignores it or splits by it. */
export function isLookalike(rule: Rule, name: string): boolean {
  return looksLikeCredential(name) && !rule.ignoreHeaders?.(name) && !rule.vary.includes(name)
}

export function isCredential(rule: Rule, name: string): boolean {
  return rule.credentials.includes(name) || isLookalike(rule, name)
}

/** The credentials that the request has, whether or not the rule minds them. */
export function credentialsShown(rule: Rule, caller: Caller): CredentialKinds {
  const { incoming, request, response } = caller
  const headers = unwatchedHeaders(incoming)
  let shown = credentialsIn(headers, rule.credentials, rule.isIgnoredCookie)
  for (const name in headers) if (isLookalike(rule, name)) shown = joinKinds(shown, OTHER_HEADER)
  try {
    const isSignedIn =
      holdsUser(request) ||
      (incoming !== request && holdsUser(incoming)) ||
      holdsUser((response as { locals?: unknown }).locals)
    return isSignedIn ? joinKinds(shown, SIGNED_IN) : shown
  } catch {
    // The user is behind a getter, and it threw.
    return ANY_CREDENTIALS
  }
}
