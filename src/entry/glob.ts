/** Compiles a pattern in which `*` matches any run of characters. Matching never backtracks. */
export function glob(pattern: string): (text: string) => boolean {
  const [first = '', ...middle] = pattern.split('*')
  const last = middle.pop()
  if (last === undefined) return (text) => text === first
  return (text) => {
    if (!text.startsWith(first)) return false
    let at = first.length
    for (const part of middle) {
      const found = text.indexOf(part, at)
      if (found < 0) return false
      at = found + part.length
    }
    return text.length - last.length >= at && text.endsWith(last)
  }
}

export function anyOf(patterns: readonly string[]): (text: string) => boolean {
  const tests = patterns.map(glob)
  return (text) => tests.some((test) => test(text))
}

/** The text that every match of the pattern begins with. */
export function prefixOf(pattern: string): string {
  const star = pattern.indexOf('*')
  return star < 0 ? pattern : pattern.slice(0, star)
}
