import { unescape } from 'node:querystring'
import { shorten } from './digest.js'
import { glob } from './glob.js'

/** What an entry, or a run that may become one, can be invalidated by. */
export interface TagSet {
  /** Tags, paths and keys alike, each behind a letter that keeps the three kinds apart. */
  readonly tags: readonly string[]
  /** Its paths and key in full, for patterns. */
  readonly names: readonly string[]
}

export interface Invalidation {
  readonly tags: readonly string[]
  readonly patterns: readonly string[]
  readonly soft: boolean
  /** Covers every entry, whatever its tags. */
  readonly all: boolean
}

export interface Targets {
  tags?: readonly string[]
  paths?: readonly string[]
  keys?: readonly string[]
}

export const EVERYTHING: Invalidation = { tags: [], patterns: [], soft: false, all: true }
export const NOTHING: Invalidation = { ...EVERYTHING, all: false }

/** One form for all the spellings of a path that some router would treat alike. */
function plainPath(path: string): string {
  const lower = (path.includes('%') ? unescape(path) : path).toLowerCase()
  const single = lower.includes('//') ? lower.replace(/\/{2,}/g, '/') : lower
  return single.length > 1 && single.endsWith('/') ? single.slice(0, -1) : single
}

const distinct = (list: string[]) => (list.length > 1 ? [...new Set(list)] : list)

export function tagSetOf({ tags = [], paths = [], keys = [] }: Targets): TagSet {
  const names = distinct(
    paths.map((path) => `p${plainPath(path)}`).concat(keys.map((key) => `k${key}`)),
  )
  // Most entries have only their path, and then one list does for both.
  if (tags.length === 0 && names.every((name) => shorten(name) === name))
    return { names, tags: names }
  return { names, tags: distinct(names.concat(tags.map((tag) => `t${tag}`)).map(shorten)) }
}

/** The tags, paths or keys among `tags`, without their letter. Long ones are left out. */
export function namesIn(tags: readonly string[], kind: 't' | 'p' | 'k'): string[] {
  return tags.filter((tag) => tag.startsWith(kind)).map((tag) => tag.slice(1))
}

/** What an entry goes by, behind its letter: its key, or else its whole path. */
export function nameOf({ names }: TagSet): string | undefined {
  return names.find((name) => name.startsWith('k')) ?? names[0]
}

export function joinTagSets(a: TagSet, b: TagSet): TagSet {
  if (b.tags.length === 0) return a
  return {
    tags: [...new Set([...a.tags, ...b.tags])],
    names: [...new Set([...a.names, ...b.names])],
  }
}

export function invalidationOf(
  targets: Targets & { pattern?: string; soft?: boolean },
): Invalidation {
  return {
    tags: tagSetOf(targets).tags,
    patterns: targets.pattern === undefined ? [] : [targets.pattern],
    soft: targets.soft ?? false,
    all: false,
  }
}

const TAGS = '\0'

/** A pattern for the tags that match any of `globs`, and for no key or path. */
export const tagPattern = (globs: readonly string[]) => TAGS + globs.join(TAGS)

export function patternTest(pattern: string): (tagSet: TagSet) => boolean {
  if (pattern.startsWith(TAGS)) {
    // Of a long tag only the digest is kept, so it has to count as a match.
    const tests = [
      '#*',
      ...pattern
        .split(TAGS)
        .slice(1)
        .map((one) => `t${one}`),
    ].map(glob)
    return ({ tags }) => tags.some((tag) => tests.some((test) => test(tag)))
  }
  const key = glob(`k${pattern}`)
  const path = glob(`p${plainPath(pattern)}`)
  return ({ names }) => names.some((name) => key(name) || path(name))
}
