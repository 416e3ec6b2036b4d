import type { Engine } from '../../engine/engine.js'
import { digest } from '../../entry/digest.js'
import { type Rule, type UserCallback, written } from '../../rules/rule.js'
import { Template } from '../../rules/template.js'

/** How many mounts of each cache have had each fingerprint. */
const mountCounts = new WeakMap<Engine, Map<string, number>>()

// No app has this many routes with a mount each, so they are being made for each request.
const TOO_MANY_MOUNTS = 2000

const sourceOf = (one: Template | UserCallback) =>
  one instanceof Template ? one.text : String(one.call)

/**
 * What must agree for two rules to share entries: every option that decides whether a response is
 * stored, what is in it, who gets it, and what invalidates it. Lifetimes are compared on each hit.
 */
function fingerprintOf(rule: Rule): string {
  const { ttl, key, user, storeIf } = rule
  const { query, ignoreCookies, sessionCookies, ignoreHeaders, omitHeaders } = rule
  return JSON.stringify([
    rule.tags.map(sourceOf).sort(),
    [key, user, storeIf, typeof ttl === 'object' && ttl].map((one) => one && sourceOf(one)),
    [query, ignoreCookies, sessionCookies, ignoreHeaders, omitHeaders].map(
      (one) => one && written.get(one),
    ),
    [rule.shared, rule.credentials, rule.observeHeaders, rule.statuses, rule.exposeTags],
    rule.overrideTtl,
    ...(rule.audience ? [rule.audience, rule.recheck] : []),
    ...(rule.observeGuards ? [] : ['unguarded']),
  ])
}

/**
 * Names the rules of one mount, so that an entry is only read by the rule that stored it. Two mounts
 * with equal rules may stand behind different guards, so they are numbered in the order in which
 * they were made. That order is the same in every process that runs the same code.
 */
export class Owners {
  readonly #mount: string
  readonly #byRule = new Map<Rule, string>()

  constructor(engine: Engine, defaults: Rule) {
    const counts = mountCounts.get(engine) ?? new Map<string, number>()
    const fingerprint = fingerprintOf(defaults)
    const number = (counts.get(fingerprint) ?? 0) + 1
    mountCounts.set(engine, counts.set(fingerprint, number))
    this.#mount = `${number}${fingerprint}`
    if (number === TOO_MANY_MOUNTS)
      engine.reporter.warn(
        `${number} mounts have been made for one cache. Mounts share no entries, so one that is ` +
          'made for each request never hits. Make it once, and give ttl or skip a function.',
      )
  }

  of(rule: Rule): string {
    let owner = this.#byRule.get(rule)
    if (owner === undefined) {
      owner = digest(this.#mount + fingerprintOf(rule)).slice(0, 16)
      this.#byRule.set(rule, owner)
    }
    return owner
  }
}
