import { unescape } from 'node:querystring'
import { glob } from '../entry/glob.js'
import { type Check, fields, invalid, isRecord, listOf, text } from '../options/check.js'

/** Returns true if the query parameter with this decoded name is part of the cache key. */
export type QueryFilter = (name: string) => boolean

const names = listOf(text, "['page', 'sort']")

export const queryFilter: Check<QueryFilter> = (value, name) => {
  if (typeof value === 'boolean') return () => value
  if (Array.isArray(value)) return covering(names(value, name))
  const ignore = isRecord(value) && fields({ ignore: names })(value, name).ignore
  if (!ignore)
    throw invalid(name, value, "Use true, false, a list of names or { ignore: ['utm_*'] }.")
  const ignored = covering(ignore)
  return (parameter) => !ignored(parameter)
}

function covering(patterns: string[]): QueryFilter {
  const tests = patterns.flatMap((pattern) => [glob(pattern), glob(`${pattern}[*`)])
  return (name) => {
    // The `qs` parser reads `[page]` as `page`.
    const plain = name.startsWith('[') ? name.slice(1).replace(']', '') : name
    return tests.some((test) => test(name) || test(plain))
  }
}

const decode = (part: string) => (/[%+]/.test(part) ? unescape(part.replaceAll('+', ' ')) : part)

export function parameterName(pair: string): string {
  const equals = pair.indexOf('=')
  return decode(equals < 0 ? pair : pair.slice(0, equals))
}

/**
 * Returns the kept parameters, sorted by name but not re-encoded. Bracketed forms of one name
 * (`a[0]`, `a[]`) keep their order, because a parser may build one array from them.
 */
export function canonicalQuery(pairs: readonly string[], keep: QueryFilter): string {
  const kept: { root: string; pair: string }[] = []
  for (const pair of pairs) {
    const name = parameterName(pair)
    if (pair && keep(name)) kept.push({ root: /[^[\].]+/.exec(name)?.[0] ?? '', pair })
  }
  kept.sort((a, b) => (a.root < b.root ? -1 : a.root > b.root ? 1 : 0))
  return kept.map(({ pair }) => pair).join('&')
}

export function queryValues(query: string, name: string): string[] {
  return query
    .split('&')
    .filter((pair) => parameterName(pair) === name)
    .map((pair) => (pair.includes('=') ? decode(pair.slice(pair.indexOf('=') + 1)) : ''))
}
