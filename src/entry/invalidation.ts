import { unescape } from 'node:querystring'
import { shorten } from './digest.js'
import { anyOf } from './glob.js'
import { GlobIndex } from './glob-index.js'
import { mayNameTable, meantBy } from './sql-tags.js'
import { hasWildcard, pathGlobOf } from './url-pattern.js'

/** Everything by which an entry, or a run that may produce one, can be invalidated. */
export interface TagSet {
  /** Tags, paths and keys, prefixed with `t`, `p` or `k`. Long ones are replaced by a digest. */
  readonly tags: readonly string[]
  /**
   * The prefixed paths and key, never shortened, so that patterns can be matched against them. The
   * keys of the values that an entry was built from are here too, prefixed with `u`.
   */
  readonly names: readonly string[]
}

export interface Invalidation {
  readonly tags: readonly string[]
  readonly patterns: readonly string[]
  readonly soft: boolean
  /** True if every entry is invalidated, whatever its tags. */
  readonly all: boolean
}

/**
 * What set an invalidation off: a write request, a tracked query, a watched table, a value's `set`
 * or `delete`, a call in the app's code, the dashboard, the command, or another admin API client.
 */
export type Cause = 'write' | 'sql' | 'watch' | 'value' | 'code' | 'dashboard' | 'command' | 'api'

export const isByOperator = (cause: Cause) =>
  cause === 'dashboard' || cause === 'command' || cause === 'api'

/** Where an invalidation came from. It goes into the fleet's log, so it outlives its process. */
export interface Origin {
  /** Tells the invalidations of one process apart. */
  readonly serial: number
  readonly process: string
  readonly cause: Cause
  /** A write's method and route, or an operator's address or login. */
  readonly detail?: string | undefined
}

export interface InvalidateResult {
  /** False when a store could not be told yet. The invalidation holds in this process either way. */
  confirmed: boolean
  /** With `waitForPurge`, whether the CDN has been purged. If not, that is still tried. */
  purged?: boolean
}

export interface Targets {
  tags?: readonly string[]
  paths?: readonly string[]
  keys?: readonly string[]
}

export const EVERYTHING: Invalidation = { tags: [], patterns: [], soft: false, all: true }
export const NOTHING: Invalidation = { ...EVERYTHING, all: false }

/** Normalizes a path, so that all spellings that some router treats as equal become the same. */
export function plainPath(path: string): string {
  const lower = (path.includes('%') ? unescape(path) : path).toLowerCase()
  const single = lower.includes('//') ? lower.replace(/\/{2,}/g, '/') : lower
  return single.length > 1 && single.endsWith('/') ? single.slice(0, -1) : single
}

const NONE: readonly string[] = []

/** Up to this length, searching a list is quicker than building a set from it. */
const SHORT_LIST = 8

function distinct(list: string[]): string[] {
  let mayRepeat = list.length > SHORT_LIST
  for (let at = 1; at < list.length && !mayRepeat; at++)
    mayRepeat = list.indexOf(list[at] as string) < at
  return mayRepeat ? [...new Set(list)] : list
}

export function tagSetOf(
  { tags = NONE, paths = NONE, keys = NONE }: Targets,
  isOnEntry = true,
): TagSet {
  // An entry keeps these arrays, and one that grows by `push` reserves room for 16 more items.
  const given = new Array<string>(paths.length + keys.length)
  let at = 0
  for (const path of paths) given[at++] = `p${plainPath(path)}`
  for (const key of keys) given[at++] = `k${key}`
  const names = distinct(given)
  // Most entries have only a path. Sharing one array between both fields saves memory.
  if (tags.length === 0 && names.every((name) => shorten(name) === name))
    return { names, tags: names }
  const all = new Array<string>(names.length + tags.length)
  at = 0
  for (const name of names) all[at++] = shorten(name)
  for (const tag of tags) all[at++] = shorten(`t${tag}`)
  for (const tag of tags) if (mayNameTable(tag)) all.push(...meantBy(tag, isOnEntry))
  return { names, tags: distinct(all) }
}

/**
 * Picks the tags, paths or keys out of `tags` and strips the prefix. Digested ones are left out.
 */
export function namesIn(
  tags: readonly string[],
  kind: 't' | 'p' | 'k' | 'u' | 'v' | 'f',
): string[] {
  return tags.filter((tag) => tag.startsWith(kind)).map((tag) => tag.slice(1))
}

/** An entry's prefixed name: its key if it has one, otherwise its full path. */
export function nameOf({ names }: TagSet): string | undefined {
  return names.find((name) => name.startsWith('k')) ?? names[0]
}

/** It is false for a long list either way, since searching one would be slow. */
const isWithin = (part: readonly string[], whole: readonly string[]) =>
  part.length <= SHORT_LIST && part.every((one) => whole.includes(one))

export function joinTagSets(a: TagSet, b: TagSet): TagSet {
  if (b.tags.length === 0 || (isWithin(b.tags, a.tags) && isWithin(b.names, a.names))) return a
  return { tags: union(a.tags, b.tags), names: union(a.names, b.names) }
}

/** Neither list has a repeat of its own. */
function union(a: readonly string[], b: readonly string[]): string[] {
  if (a.length > SHORT_LIST) return [...new Set([...a, ...b])]
  return a.concat(b.filter((one) => !a.includes(one)))
}

/** Covers exactly these tags, paths and keys. No character in them has a special meaning. */
export function invalidationOf(targets: Targets & { soft?: boolean }): Invalidation {
  return {
    tags: tagSetOf(targets, false).tags,
    patterns: [],
    soft: targets.soft ?? false,
    all: false,
  }
}

/**
 * Covers what a caller of `invalidate()` means. URLs and route templates are turned into plain globs
 * here and not where they are matched, so that processes of release 0.1.0 understand them too.
 */
export function requestedInvalidation(
  targets: Targets & { pattern?: string; soft?: boolean },
): Invalidation {
  const { paths = [], pattern } = targets
  const globs = paths.filter(hasWildcard).flatMap((path) => pathGlobOf(path) ?? [])
  // The pattern is also kept as it was given, because a key may look like a URL.
  if (pattern !== undefined) globs.push(pattern, pathGlobOf(pattern) ?? pattern)
  return { ...invalidationOf(targets), patterns: [...new Set(globs)] }
}

/** Begins each glob in a pattern for tags. */
export const TAGS = '\0'

/** Builds a pattern that matches tags against any of `globs`, and does not match keys or paths. */
export const tagPattern = (globs: readonly string[]) =>
  globs.map((one) => TAGS + one.replaceAll(TAGS, '*')).join('')

export const tagGlobsIn = (patterns: readonly string[]) =>
  patterns.flatMap((one) => (one.startsWith(TAGS) ? one.split(TAGS).slice(1) : []))

/** The patterns for keys and paths. */
export const nameGlobsIn = (patterns: readonly string[]) =>
  patterns.filter((one) => !one.startsWith(TAGS))

/** The globs that a pattern stands for, and the field of a `TagSet` that they are matched against. */
export function globsOf(pattern: string): { field: keyof TagSet; globs: string[] } {
  if (!pattern.startsWith(TAGS))
    return { field: 'names', globs: [`k${pattern}`, `p${plainPath(pattern)}`, `u${pattern}`] }
  // Only the digest of a long tag is kept, so any digest has to count as a match.
  return { field: 'tags', globs: ['#*', ...tagGlobsIn([pattern]).map((one) => `t${one}`)] }
}

export function patternTest(pattern: string): (tagSet: TagSet) => boolean {
  const { field, globs } = globsOf(pattern)
  const test = anyOf(globs)
  return (tagSet) => tagSet[field].some(test)
}

/** Many patterns, each with an item. It finds those that cover an entry without testing them all. */
export class PatternIndex<Item> {
  size = 0
  readonly #globs = { tags: new GlobIndex<Item>(), names: new GlobIndex<Item>() }

  get steps(): number {
    return this.#globs.tags.steps + this.#globs.names.steps
  }

  add(pattern: string, item: Item): void {
    const { field, globs } = globsOf(pattern)
    for (const one of globs) this.#globs[field].add(one, item)
    this.size++
  }

  /** Removes a pattern. Patterns must be removed in the order in which they were added. */
  removeOldest(pattern: string): void {
    const { field, globs } = globsOf(pattern)
    for (const one of globs) this.#globs[field].removeOldest(one)
    this.size--
  }

  clear(): void {
    this.#globs.tags.clear()
    this.#globs.names.clear()
    this.size = 0
  }

  /** An item may be listed more than once. See `GlobIndex.matching` for `isTooOld`. */
  matching({ tags, names }: TagSet, isTooOld?: (item: Item) => boolean): Item[] {
    const byName = this.#globs.names.matching(names, isTooOld)
    const byTag = this.#globs.tags.matching(tags, isTooOld)
    return byTag.length > 0 ? byName.concat(byTag) : byName
  }
}

export const TAGS_IN_A_PIECE = 256

export const sizeOf = ({ tags, patterns, all }: Invalidation) =>
  tags.length + patterns.length + Number(all)

/** Splits an invalidation into pieces that are each quick to apply: some tags, or one pattern. */
export function piecesOf({ tags, patterns, soft, all }: Invalidation): Invalidation[] {
  if (all) return [EVERYTHING]
  const pieces: Invalidation[] = []
  for (let at = 0; at < tags.length; at += TAGS_IN_A_PIECE)
    pieces.push({ ...NOTHING, soft, tags: tags.slice(at, at + TAGS_IN_A_PIECE) })
  for (const pattern of patterns) pieces.push({ ...NOTHING, soft, patterns: [pattern] })
  return pieces
}
