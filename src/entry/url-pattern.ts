const ORIGIN = /^(?:https?|http\*|\*):\/\/[^/?#]*/i
const PARAMETER = /\/:[a-z_$][\w$]*/gi

/** True if a path stands for many, as `/items/*` and `/items/:id` do. */
export const hasWildcard = (path: string) => path.includes('*') || path.search(PARAMETER) >= 0

/**
 * Turns a pattern that is written like a URL or a route into a glob for paths. Entries are not told
 * apart by host or query, so both are dropped. `:name` becomes `*` and not one segment, because an
 * entry's path is decoded, and a parameter may then hold a slash. Returns undefined if the pattern
 * cannot be about a path.
 */
export function pathGlobOf(pattern: string): string | undefined {
  const origin = ORIGIN.exec(pattern)?.[0] ?? ''
  const [path = ''] = pattern.slice(origin.length).split(/[?#]/, 1)
  if (path === '' && origin) return origin.endsWith('*') ? '/*' : '/'
  if (!/^[/*]/.test(path)) return undefined
  const glob = path.replace(PARAMETER, '/*')
  // Without its query, `*?page=2` would match every value's key as well.
  return glob === '*' && pattern !== '*' ? '/*' : glob
}
