const MAX_NAMES = 512

/**
 * Remembers the stored names of the latest keys. A miss needs its name for the look-up, the lock and
 * the write, with other requests in between, and each time it would cost a digest.
 */
export function recentNames(nameOf: (key: string) => string): (key: string) => string {
  const names = new Map<string, string>()
  return (key) => {
    let name = names.get(key)
    if (name !== undefined) return name
    if (names.size >= MAX_NAMES) names.clear()
    names.set(key, (name = nameOf(key)))
    return name
  }
}
