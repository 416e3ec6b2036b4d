import { unescape } from 'node:querystring'
import { splitTarget } from '../http/target.js'
import type { Pattern } from './pattern.js'
import { type Params, paramText } from './template.js'

// A mount point with a parameter has as many spellings as clients care to send.
const MAX_CHECKED = 64

const withoutSlashes = (path: string) => path.split('/').filter(Boolean).join('/')

/**
 * What a wildcard matched. Express 5 gives it as a list. Express 4 gives it a number, as it does a
 * group of an expression, and for `:rest*` it leaves the first segment under that name.
 */
function wildcardText(params: Params, mayBeNumbered: boolean): string | undefined {
  const names = Object.keys(params)
  const name = names.findLast((one) => Array.isArray(params[one]) || /^\d+$/.test(one))
  if (name === undefined) return undefined
  const text = paramText(params, name) ?? ''
  if (Array.isArray(params[name])) return text
  const first = names.findLast((one) => !/^\d+$/.test(one))
  const named = first === undefined ? '' : (paramText(params, first) ?? '')
  // For `:rest(.*)`, the name has it all.
  if (named.length === text.length + 1 && named.endsWith(text)) return named
  if (named && /^(?:\/|$)/.test(text)) return named + text
  return mayBeNumbered ? text : undefined
}

/** Patterns are matched below the mount point. This notices where that keeps them from matching. */
export class MountPointCheck {
  readonly #patterns = new Map<string, Pattern>()
  readonly #checked = new Set<string>([''])
  #hasPatterns = false
  /** True once a request has had a path below the mount point. */
  #leavesPaths = false
  #depth: number | undefined

  constructor(
    private readonly warn: (message: string) => void,
    /** The report makes patterns from the paths that shadow mode sees, so it needs them whole too. */
    private readonly isShadow: boolean,
  ) {}

  add(name: string, pattern: Pattern): void {
    this.#patterns.set(name, pattern)
    this.#hasPatterns = true
  }

  /** The end of `base` that a wildcard in the mount point has matched, if there is one. */
  wildcardIn(base: string, url: string, params: Params = {}): string | undefined {
    if (!this.#hasPatterns && !this.isShadow) return undefined
    this.#leavesPaths ||= splitTarget(url).path !== '/'
    const text = wildcardText(params, !this.#leavesPaths)
    const matched = text && withoutSlashes(text)
    for (let at = 0; matched && at >= 0; at = base.indexOf('/', at + 1))
      if (withoutSlashes(unescape(base.slice(at))) === matched) return base.slice(at)
    if (!this.#hasPatterns || this.#leavesPaths || text !== undefined) return undefined
    const depth = base.split('/').length
    const isInside = ({ segments: [first] }: Pattern) =>
      first?.kind === 'literal' && base.includes(`/${first.text}/`)
    const isHidden =
      depth !== (this.#depth ??= depth) || [...this.#patterns.values()].some(isInside)
    if (isHidden)
      this.warn(
        'routes cannot match, because the cache is mounted under a wildcard or an expression that ' +
          'takes the whole path, so that every path is /. Mount it on a fixed path.',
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
