import type { Pattern } from './pattern.js'
import type { Params } from './template.js'

// A mount point with a parameter has as many spellings as clients care to send.
const MAX_CHECKED = 64

/** Warns of patterns that repeat their mount point. They are matched below it, and so miss. */
export class MountPointCheck {
  readonly #patterns = new Map<string, Pattern>()
  readonly #checked = new Set<string>([''])

  constructor(private readonly warn: (message: string) => void) {}

  add(name: string, pattern: Pattern): void {
    this.#patterns.set(name, pattern)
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
