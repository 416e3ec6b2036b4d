import type { Exchange } from '../../exchange/exchange.js'
import { splitTarget } from '../../http/target.js'

/** The path that middleware after the cache gave a request. */
export interface Rewrite {
  /** The path with its mount point. */
  readonly whole: string
  /** The path below the mount point, or undefined if it is no longer there. */
  readonly below: string | undefined
}

export const segmentsOf = (path: string) => path.split('/').filter(Boolean)

/** Returns `path` without the mount point `base`, or undefined if it is somewhere else. */
export function pathBelow(base: string, path: string): string | undefined {
  return `${path}/`.startsWith(`${base}/`) ? path.slice(base.length) || '/' : undefined
}

/** Returns undefined unless the request's path has changed since it reached the cache. */
export function rewriteOf(exchange: Exchange): Rewrite | undefined {
  const routed = exchange.routed?.()
  if (!routed) return undefined
  const whole = routed.base + routed.path
  const arrived = exchange.base + splitTarget(exchange.url).path
  // A router adds or drops a slash where it splits a path at a mount point.
  if (whole === arrived || segmentsOf(whole).join('/') === segmentsOf(arrived).join('/'))
    return undefined
  return { whole, below: pathBelow(exchange.base, whole) }
}
