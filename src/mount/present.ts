import { cacheStatus, type Disposition } from '../http/cache-status.js'
import { isNotModified, makeNotModified, type Validators } from '../http/conditional.js'
import { hasBody, type Head } from '../http/head.js'
import { requestedRange } from '../http/range.js'
import { applyFields } from '../http/stored-fields.js'
import type { Rule } from '../rules/rule.js'
import type { Ask } from './ask.js'
import type { BodyForm, Delivery } from './exchange.js'
import type { ResponseEntry } from './stored.js'

/** Writes a stored response's head for one request, and says what body goes with it. */
export function present(
  ask: Ask,
  head: Head,
  entry: ResponseEntry,
  disposition: Disposition,
): Delivery {
  const { meta, body } = entry
  const now = ask.site.engine.now()
  const age = Math.max(0, Math.floor((now - entry.bornAt) / 1000))
  const left = (entry.staleAt - now) / 1000

  head.status = meta.status
  if (meta.message !== undefined) head.message = meta.message
  applyFields(head, meta.fields)
  if (!meta.hasCacheControl && !ask.hasCacheControl) {
    head.set('Cache-Control', meta.status < 500 ? clientControl(ask.rule, age) : 'no-cache')
  }
  head.set('Age', String(age))
  setStatus(head, meta.upstream, cacheStatus(disposition, Math.floor(left)))

  if (hasBody(meta.status)) head.set('Content-Length', String(body.length))
  const delivery = tailor(ask, head, meta, body, meta.form) ?? { body, form: meta.form }
  ask.journey.end(disposition, ask, entry)
  return delivery
}

/** The 304 or the range that this request gets in place of a whole body, if either. */
export function tailor(
  { headers, exchange }: Ask,
  head: Head,
  validators: Validators,
  body: Buffer | undefined,
  form: BodyForm,
): Delivery | undefined {
  if (isNotModified(headers, head.status, validators)) {
    makeNotModified(head)
    return { body: undefined, form }
  }
  if (headers.range === undefined || !body || exchange.incoming.method !== 'GET') return undefined
  const range = requestedRange(headers, head.status, validators, body.length)
  return range && { body, form, range }
}

/** What browsers are told where the handler said nothing. */
export function clientControl(rule: Rule, age: number): string {
  // A browser takes `Age` off `max-age`.
  if (rule.clientTtl > 0) return `private, max-age=${Math.floor(rule.clientTtl / 1000) + age}`
  return rule.user ? 'private, no-cache' : 'no-cache'
}

/** The cache nearest the client comes last (RFC 9211 2). */
export function setStatus(head: Head, upstream: string | undefined, own: string): void {
  head.set('Cache-Status', upstream === undefined ? own : `${upstream}, ${own}`)
}
