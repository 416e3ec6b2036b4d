import { isOnLambda } from '../../engine/platform.js'
import type { Rule } from '../../rules/rule.js'
import { unwatched } from '../../wire/header-reads.js'
import { hiddenField } from '../../wire/replay/entrance.js'
import type { RequestContext } from './context.js'

type Cookie = readonly [name: string, value: string]

/** True if the cache may send a copy of this request through the app. */
export function mayReplay(ctx: RequestContext): boolean {
  if ((ctx.body && !ctx.body.bytes) || ctx.exchange.canReplay?.() === false) return false
  if (refreshesInForeground(ctx.rule)) return false
  return ctx.rule.refresh === 'background' || !hasSpentCookie(ctx)
}

export const refreshesInForeground = ({ refresh }: Rule) =>
  refresh ? refresh === 'foreground' : isOnLambda()

/**
 * True if a layer before the cache is replacing a cookie that the request came with. That may be a
 * single-use token, and many apps take its second use for theft and sign the user out.
 */
function hasSpentCookie({ rule, exchange }: RequestContext): boolean {
  const { cookie } = unwatched(exchange.incoming.headers)
  if (cookie === undefined) return false
  const lines = [exchange.head.get('set-cookie') ?? []].flat()
  const given = [...lines.map((line) => cookieIn(String(line))), ...pending(exchange.response)]
  if (given.length === 0) return false
  const sent = new Map(cookie.split(';').map(cookieIn))
  return given.some(
    ([name, value]) => sent.has(name) && sent.get(name) !== value && !rule.isIgnoredCookie?.(name),
  )
}

function cookieIn(text: string): Cookie {
  const [, name = '', value = ''] = /^([^=;]*)=?([^;]*)/.exec(text) ?? []
  try {
    return [name.trim(), decodeURIComponent(value.trim())]
  } catch {
    return [name.trim(), value.trim()]
  }
}

/** @fastify/cookie keeps the cookies on the reply until its `onSend` hook runs. */
function pending(response: unknown): Cookie[] {
  const cookies = hiddenField(response as object, 'fastify.reply.setCookies')
  if (!(cookies instanceof Map)) return []
  return Array.from(cookies.values(), (one: { name: string; value: string }) => [
    one.name,
    one.value,
  ])
}
