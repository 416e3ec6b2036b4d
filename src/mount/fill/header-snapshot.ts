import type { Reason } from '../../entry/reasons.js'
import { parseDirectives } from '../../http/directives.js'
import { combined } from '../../http/fields.js'
import { directivesRefusal } from '../../http/freshness.js'
import type { Head } from '../../http/head.js'
import type { Rule } from '../../rules/rule.js'
import { outerRefusal } from './cacheability.js'

/** Records a cacheable head, to detect later changes by outer middleware or hooks. */
export class HeaderSnapshot {
  status: number
  readonly #control: string | undefined

  /** Puts the cache's own headers on `head`. */
  constructor(
    head: Head,
    private readonly rule: Rule,
    private readonly added: { etag: string | undefined; control: string | undefined },
  ) {
    if (added.etag) head.set('ETag', added.etag)
    if (added.control) head.set('Cache-Control', added.control)
    this.status = head.status
    this.#control = combined(head.get('cache-control'))
  }

  /** Returns a reason if those changes made the response uncacheable. */
  refusal(head: Head): Reason | undefined {
    const ranged = this.status === 200 && (head.status === 206 || head.status === 416)
    if (head.status !== this.status && !ranged) return 'status'
    const control = combined(head.get('cache-control'))
    const changed = control !== this.#control && !ranged
    const barred = changed && directivesRefusal(parseDirectives(control), !!this.rule.user)
    return barred || outerRefusal(this.rule, head.fields())
  }

  /** Takes the cache's own headers off again. */
  retract(head: Head): void {
    if (head.status === 304) return
    if (this.added.etag) head.remove('etag')
    const untouched = combined(head.get('cache-control')) === this.#control
    if (this.added.control && untouched) head.remove('cache-control')
  }
}
