const MOST_TEXTS = 1024
const LONGEST_TEXT = 512

/**
 * Keeps the results of a function of a header's name or value, since an app sees few distinct ones.
 * Clients choose some of them, so only so many are kept. Callers must not change a result.
 */
export function remembered<Result extends NonNullable<unknown>>(
  compute: (text: string) => Result,
): (text: string) => Result {
  const results = new Map<string, Result>()
  return (text) => {
    let result = results.get(text)
    if (result !== undefined) return result
    result = compute(text)
    if (results.size >= MOST_TEXTS) results.clear()
    if (text.length <= LONGEST_TEXT) results.set(text, result)
    return result
  }
}
