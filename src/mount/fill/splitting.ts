import type { RunScope } from '../../dependencies/scope.js'
import { tagSetOf } from '../../entry/invalidation.js'
import { DEFAULT_CREDENTIALS, looksLikeCredential } from '../../http/credentials.js'
import { isInfrastructure } from '../../http/infrastructure-headers.js'
import { NO_NAMES } from '../../http/vary.js'
import { credentialTags, expiryIn, holdsToken, tokensIn } from '../../observe/caller.js'
import { CREDENTIALS, isInput } from '../../observe/inputs.js'
import type { Reads } from '../../observe/reads.js'
import type { Rule } from '../../rules/rule.js'
import { inputsOf, type RequestContext } from '../match/context.js'

// What follows for an entry from the things that its run read.

export const LANGUAGE = 'accept-language'

/** What a run's reads split its entry by, sorted. */
export function namesIn({ list }: Reads, rule: Rule): readonly string[] {
  let names: Set<string> | undefined
  const splitsByCookies = rule.audience ?? rule.sessionCookies
  for (const { kind, name } of list) {
    if (kind === 'input') (names ??= new Set()).add(name)
    else if (kind === 'copy' || kind === 'lines') {
      // What is read from a copy cannot be seen, so this takes what usually matters. The names in the
      // raw lines show which credentials a caller has, even if no value is fetched.
      if (kind === 'copy' && !rule.ignoreHeaders?.(LANGUAGE)) (names ??= new Set()).add(LANGUAGE)
      if (splitsByCookies) (names ??= new Set()).add('cookie:*')
      if (rule.audience) (names ??= new Set()).add(CREDENTIALS)
    } else if (kind !== 'header') continue
    else if (name === 'cookie') {
      if (splitsByCookies) (names ??= new Set()).add('cookie:*')
    } else if (splitsBy(rule, name)) (names ??= new Set()).add(name)
  }
  return names ? [...names].sort() : NO_NAMES
}

function splitsBy(rule: Rule, header: string): boolean {
  // Under `shared` and `user`, the usual credentials have been declared not to matter.
  if (DEFAULT_CREDENTIALS.includes(header))
    return rule.audience !== undefined || !rule.credentials.includes(header)
  // `ignoreHeaders` says of such a name only that it is no credential.
  return !isInfrastructure(header) && (!rule.ignoreHeaders?.(header) || looksLikeCredential(header))
}

/** The headers among `names`. A response's own `Vary` says better than a guess what a copy was for. */
export function varyNamesIn(names: readonly string[], reads: Reads, hasOwnVary: boolean) {
  const isGuess =
    hasOwnVary &&
    reads.hasCopy &&
    !reads.list.some(({ kind, name }) => kind === 'header' && name === LANGUAGE)
  return names.filter((name) => !isInput(name) && !(isGuess && name === LANGUAGE))
}

/**
 * A run that read a credential may have been checking it, and a hit skips that check. So may
 * middleware inside the run that read anything about the caller.
 */
export function boundByCredentials(
  ctx: RequestContext,
  names: readonly string[],
  scope: RunScope,
  mayHaveGuard: boolean,
) {
  const inputs = inputsOf(ctx)
  const { credentials } = inputs
  if (credentials.length === 0) return
  // One cookie that is read by name and is too short to be a token, such as a theme, is a setting.
  const tokens = tokensIn(credentials)
  const texts = names.filter(isInput).map((name) => inputs.valueOf(name).text)
  const read = credentials.filter(
    (one) =>
      (mayHaveGuard && names.some(isInput)) ||
      names.includes(CREDENTIALS) ||
      (one[0].startsWith('cookie:') && names.includes('cookie:*')) ||
      (tokens.includes(one) &&
        (names.includes(one[0]) || texts.some((text) => holdsToken(text, one)))),
  )
  if (read.length === 0) return
  const { engine } = ctx.mount
  const left = Math.min(ctx.rule.recheck, expiryIn(read) - engine.clock.wall())
  const { tags } = tagSetOf({ tags: credentialTags(read) })
  scope.add({ engine, tags, endsAt: engine.now() + left })
}
