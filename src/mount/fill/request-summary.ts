import type { TLSSocket } from 'node:tls'
import { digest } from '../../entry/digest.js'
import { combined, unquote } from '../../http/fields.js'
import { isInput } from '../../observe/inputs.js'
import { inputsOf, type RequestContext } from '../match/context.js'
import type { Asked } from '../stored/response-entry.js'

// These tell nothing about a person, and an operator needs to read them. Any other may be a secret.
const READABLE = ['accept', 'accept-encoding', 'accept-language', 'origin']
const LONGEST = 64

const short = (text: string) => `#${digest(text).slice(0, 6)}`

/** The proxy nearest to the client comes first. */
function forwarded({ headers }: RequestContext, field: 'host' | 'proto'): string | undefined {
  const standard =
    headers.forwarded &&
    new RegExp(`\\b${field}=("[^"]*"|[^;,]*)`, 'i').exec(headers.forwarded)?.[1]
  const given = combined(headers[`x-forwarded-${field}`]) ?? (standard && unquote(standard))
  return (
    given
      ?.split(',', 1)[0]
      ?.trim()
      .slice(0, 4 * LONGEST) || undefined
  )
}

/** Undefined for the usual entry, which has nothing to tell. */
export function requestSummary(ctx: RequestContext, vary: readonly string[]): Asked | undefined {
  const { rule, headers, exchange, templateVars, body } = ctx
  const { encrypted } = (exchange.incoming.socket as TLSSocket | null) ?? {}
  const isForwarded =
    headers.forwarded ?? headers['x-forwarded-host'] ?? headers['x-forwarded-proto']
  const user = templateVars.user ?? (ctx.anonymousKey && ctx.key.slice(ctx.anonymousKey.length))
  const isPlain = rule.mode === 'live' && vary.length === 0 && user === undefined
  if (isPlain && !body && !encrypted && !isForwarded) return undefined
  const shown = (name: string) => {
    if (isInput(name)) return short(inputsOf(ctx).valueOf(name).digest)
    const value = Object.hasOwn(headers, name) ? combined(headers[name]) : undefined
    if (value === undefined) return null
    return READABLE.includes(name) && value.length <= LONGEST ? value : short(value)
  }
  const asked: Asked = {
    shadow: rule.mode === 'shadow' || undefined,
    https: (rule.host && encrypted) || undefined,
    proto: rule.host ? forwarded(ctx, 'proto') : undefined,
    host: rule.host ? forwarded(ctx, 'host') : undefined,
    user: user === undefined ? undefined : short(user),
    body: body && `#${body.digest.slice(0, 6)}`,
    variant: vary.length > 0 ? vary.map((name) => [name, shown(name)]) : undefined,
  }
  return Object.values(asked).some(Boolean) ? asked : undefined
}
