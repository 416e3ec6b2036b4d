import { type Params, paramText } from './template.js'

export type Segment =
  | { readonly kind: 'literal'; readonly text: string }
  | { readonly kind: 'param' | 'rest'; readonly name: string }

/** A route pattern such as `/products/:id` or `/files/*`. */
export interface Pattern {
  readonly text: string
  readonly segments: readonly Segment[]
  readonly params: readonly string[]
}

/** Returns undefined for syntax other than whole-segment `:name` and a trailing `*`. */
export function parsePattern(text: string): Pattern | undefined {
  if (!text.startsWith('/')) return undefined
  const parts = text.split('/').filter(Boolean)
  const segments: Segment[] = []
  for (const [index, part] of parts.entries()) {
    if (part === '*' && index === parts.length - 1) segments.push({ kind: 'rest', name: '*' })
    else if (/^:[\w$]+$/.test(part)) segments.push({ kind: 'param', name: part.slice(1) })
    else if (/[:*?#(){}]/.test(part)) return undefined
    else segments.push({ kind: 'literal', text: part })
  }
  const params = segments.flatMap((segment) => (segment.kind === 'literal' ? [] : [segment.name]))
  return new Set(params).size === params.length ? { text, segments, params } : undefined
}

/** True if `path` is the canonical form of `pattern` with these parameters filled in. */
export function isPlainSpelling(path: string, pattern: string, params: Params): boolean {
  try {
    const spelled = pattern.replace(/:([\w$]+)|\*([\w$]*)/g, (_, name?: string, rest?: string) => {
      const value = encodeURIComponent(paramText(params, name ?? (rest || '*')) ?? '')
      return name ? value : value.replaceAll('%2F', '/')
    })
    return spelled === path
  } catch {
    return false
  }
}
