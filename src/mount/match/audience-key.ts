import { digest, shorten } from '../../entry/digest.js'
import { SIGNED_IN } from '../../http/credentials.js'
import { DataText } from '../../observe/data.js'
import { credentialsShown, USER_FIELDS } from '../../observe/identity.js'
import type { RequestInputs } from '../../observe/inputs.js'
import { BASE_RULE, type Rule } from '../../rules/rule.js'
import type { Exchange } from '../../wire/exchange.js'

// The parts that `audience: 'auto'` adds to a key.

/**
 * The look-up comes after middleware that may have chosen the handler, or changed the parameters that
 * the router gave, by who the caller is.
 */
export function placeOf(rule: Rule, exchange: Exchange, owner: string): string {
  const request = exchange.request as { params?: unknown; query?: unknown }
  // A rule's `key` and `query` say that some parameters do not matter.
  const params = rule.key ? undefined : request.params
  const hasQuery = !rule.key && rule.query === BASE_RULE.query && Object.hasOwn(request, 'query')
  const { text } = new DataText([exchange.movedTo, params, hasQuery ? request.query : undefined])
  return `@${owner}${exchange.handlerId ?? ''}${shorten(text)}`
}

/** A name for a caller who is not anonymous. */
export function callerOf(
  rule: Rule,
  exchange: Exchange,
  inputs: RequestInputs,
  user: string | number | undefined,
): string | undefined {
  if (user !== undefined) return `${typeof user}:${String(user).length}:${user}`
  const { credentials } = inputs
  if (credentials.length > 0) return digest(JSON.stringify(credentials))
  if (credentialsShown(rule, exchange) & SIGNED_IN) {
    // A layer has signed this caller in by something else, such as a certificate.
    const names = USER_FIELDS.flatMap((name) => [`req:${name}`, `locals:${name}`])
    return digest(names.map((name) => inputs.valueOf(name).digest).join())
  }
  return undefined
}
