import type { Reason } from '../../entry/reasons.js'
import { parseDirectives } from '../../http/directives.js'
import { combined } from '../../http/fields.js'
import { directivesRefusal } from '../../http/freshness.js'
import type { Head } from '../../http/head.js'
import type { Rule } from '../../rules/rule.js'
import { outerRefusal } from './cacheability.js'

const CONTROLS = ['cache-control', 'cdn-cache-control']

/** Records a cacheable head, to detect later changes by outer middleware or hooks. */
export class HeaderSnapshot {
  readonly #status: number
  readonly #controls: (string | undefined)[]

  constructor(
    head: Head,
    private readonly rule: Rule,
  ) {
    this.#status = head.status
    this.#controls = CONTROLS.map((name) => combined(head.get(name)))
  }

  /** Returns a reason if those changes made the response uncacheable. */
  refusal(head: Head): Reason | undefined {
    const ranged = this.#status === 200 && (head.status === 206 || head.status === 416)
    if (head.status !== this.#status && !ranged) return 'status'
    for (const [at, name] of CONTROLS.entries()) {
      const control = combined(head.get(name))
      // The `no-store` of a 416 is the cache's own.
      if (control === this.#controls[at] || head.status === 416) continue
      const barred = directivesRefusal(parseDirectives(control), !!this.rule.user)
      if (barred) return barred
    }
    return outerRefusal(this.rule, head.fields())
  }
}
