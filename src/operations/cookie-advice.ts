import { tokensIn } from '../observe/caller.js'
import { isTrackingCookie } from '../rules/tracking.js'
import type { RuleNote } from '../telemetry/route-notes.js'
import { code } from './advice.js'

/** The cookies that one row of the report names for `ignoreCookies`. */
export interface NamedCookies {
  readonly rule: RuleNote
  readonly names: readonly string[]
  /** True if the row may stand for several routes, so that only its mount's options can reach it. */
  readonly isLump: boolean
  /** The app's routes that read the raw `Cookie` header. */
  readonly rawReaders: readonly string[]
}

const MAX_COOKIES = 6

// Clients choose these names, and a `*` in `ignoreCookies` would match the session's cookie too.
const isPlain = (name: string) => /^[\w.-]+$/.test(name)
const isNamedLikeToken = (name: string) => tokensIn([[`cookie:${name}`, '']]).length > 0

/** The cookies that may be settings. Only the app's author knows whether they say who a visitor is. */
export function doubtfulCookies(rows: readonly NamedCookies[]): string[] {
  return [...new Set(rows.flatMap(({ names }) => names))]
    .filter((name) => isPlain(name) && !isTrackingCookie(name) && !isNamedLikeToken(name))
    .slice(0, MAX_COOKIES)
}

/** A read of the raw header does not show which cookie it was for, so an ignored one splits nothing. */
export function rawHeaderWarning(routes: readonly string[]): string {
  const rule =
    'No handler may take an ignored cookie from the raw Cookie header, since that splits no entry.'
  return routes.length === 0 ? rule : `${rule} Among those that read the header: ${code(routes)}.`
}

export function whyToIgnore(names: readonly string[], rows: readonly NamedCookies[]): string {
  const [start, says] =
    names.length > 1
      ? [`The cookies ${code(names)} cost`, 'none says']
      : [`The cookie ${code(names)} costs`, 'it does not say']
  return (
    `${start} hits. Use this only if ${says} who a visitor is, or one visitor could get another's page. ` +
    rawHeaderWarning(rows[0]?.rawReaders ?? [])
  )
}
