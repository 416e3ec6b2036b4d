import { unescape } from 'node:querystring'
import { splitTarget } from '../http/target.js'
import type { Pattern } from './pattern.js'
import { type Params, paramText } from './template.js'

// A mount point with a parameter has as many spellings as clients care to send.
const MAX_CHECKED = 64

const withoutSlashes = (path: string) => path.split('/').filter(Boolean).join('/')

/** Patterns are matched below the mount point. This notices where that keeps them from matching. */
export class MountPointCheck {
  readonly #patterns = new Map<string, Pattern>()
  readonly #checked = new Set<string>([''])
  /** True while there are patterns, and no request has had a path below the mount point. */
  #mayBeWildcard = false
  #depth: number | undefined

  constructor(private readonly warn: (message: string) => void) {}

  add(name: string, pattern: Pattern): void {
    this.#patterns.set(name, pattern)
    this.#mayBeWildcard = true
  }

  /** The end of `base` that a wildcard in the mount point has matched, if there is one. */
  wildcardIn(base: string, url: string, params: Params = {}): string | undefined {
    if (!this.#mayBeWildcard) return undefined
    if (splitTarget(url).path !== '/') return void (this.#mayBeWildcard = false)
    // Express 5 gives a wildcard as a list, and Express 4 gives it a number.
    const name = Object.keys(params).findLast(
      (one) => Array.isArray(params[one]) || /^\d+$/.test(one),
    )
    const matched = name && withoutSlashes(paramText(params, name) ?? '')
    for (let at = 0; matched && at >= 0; at = base.indexOf('/', at + 1))
      if (withoutSlashes(unescape(base.slice(at))) === matched) return base.slice(at)
    const depth = base.split('/').length
    if (name === undefined && depth !== (this.#depth ??= depth))
      this.warn(
        'routes cannot match, because the cache is in a router that is mounted under a wildcard, ' +
          'where every path is /. Mount that router with no wildcard.',
      )
    return undefined
  }

  /** `base` is a prefix such as `/t/:tenant`, or a request's part of one along with its `params`. */
  check(base: string, params: Params = {}): void {
    if (this.#checked.has(base) || this.#checked.size > MAX_CHECKED) return
    this.#checked.add(base)
    const parts = base
      .split('/')
      .filter(Boolean)
      .map((part) => {
        const name = Object.keys(params).find((one) => params[one] === part)
        return name === undefined ? part : `:${name}`
      })
    for (const [name, pattern] of this.#patterns) {
      const own = pattern.text.split('/').filter(Boolean)
      const repeated = repeatedLength(parts, own)
      if (repeated === 0) continue
      this.#patterns.delete(name)
      const prefix = `/${own.slice(0, repeated).join('/')}`
      this.warn(
        `routes['${name}'] starts with the mount point ${prefix}, but patterns are matched below ` +
          `the mount point. Unless the URL has ${prefix} twice, this rule never applies. ` +
          `Write '/${own.slice(repeated).join('/')}'.`,
      )
    }
  }
}

/** How many of the mount point's last segments the pattern starts with. Routers may be nested. */
function repeatedLength(mountPoint: string[], pattern: string[]): number {
  for (let length = mountPoint.length; length > 0; length--) {
    const same = (part: string, at: number) => part.toLowerCase() === pattern[at]?.toLowerCase()
    if (mountPoint.slice(-length).every(same)) return length
  }
  return 0
}
