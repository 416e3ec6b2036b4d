import { anyOf } from '../entry/glob.js'
import { runLimit } from '../flight/run-limit.js'
import { DEFAULT_CREDENTIALS } from '../http/credentials.js'
import { isToken } from '../http/fields.js'
import { joinNames, varyNames } from '../http/vary.js'
import {
  boolean,
  type Callback,
  callback,
  type Check,
  type Checked,
  invalid,
  listOf,
  nestedName,
  oneOf,
  share,
  text,
} from '../options/check.js'
import { duration, portion, positiveDuration } from '../options/duration.js'
import { Codings, codings } from './codings.js'
import { queryFilter } from './query.js'
import { safe } from './safe.js'
import { Template } from './template.js'

/** A function from the user's options, with the option's name for error reports. */
export interface UserCallback {
  readonly option: string
  readonly call: Callback
}

const named =
  (example: string): Check<UserCallback> =>
  (value, option) => ({ option, call: callback(example)(value, option) })

const templateOr =
  (example: string): Check<Template | UserCallback> =>
  (value, option) =>
    typeof value === 'function' ? named(example)(value, option) : new Template(value, option)

const tags: Check<(Template | UserCallback)[]> = (value, option) => {
  const one = templateOr("(req, res) => ['tag']")
  if (typeof value === 'function') return [one(value, option)]
  return listOf(one, "['products', 'product:{id}']")(value, option)
}

const headerName: Check<string> = (value, option) => {
  if (typeof value !== 'string' || value === '*' || !isToken(value)) {
    throw invalid(option, value, "Use the name of one request header, such as 'Accept-Language'.")
  }
  return value.toLowerCase()
}

const status: Check<number> = (value, option) => {
  if (
    typeof value !== 'number' ||
    !/^[2-5]\d\d$/.test(`${value}`) ||
    value === 206 ||
    value === 304
  ) {
    throw invalid(option, value, 'Use a status from 200 to 599. 206 and 304 are never stored.')
  }
  return value
}

const errorStatus: Check<number> = (value, option) => {
  if (typeof value === 'number' && /^[45]\d\d$/.test(`${value}`)) return value
  throw invalid(option, value, 'Use a status from 400 to 599.')
}

const cdnTtl: Check<number> = (value, option) => {
  const ms = duration(value, option)
  if (ms === 0 || ms >= 1000) return ms
  throw invalid(option, value, "A CDN counts whole seconds. Use '1s' or more, or 0 for none.")
}

const headerPatterns: Check<(name: string) => boolean> = (value, option) =>
  anyOf(listOf(text, "['X-Request-Id']")(value, option).map((name) => name.toLowerCase()))

/** How the user wrote each option that was compiled into a function, so that rules can be compared. */
export const written = new WeakMap<object, string>()

const remembered =
  <T extends object>(check: Check<T>): Check<T> =>
  (value, option) => {
    const checked = check(value, option)
    written.set(checked, JSON.stringify(value))
    return checked
  }

export const RULE_CHECKS = {
  ttl: (value: unknown, option: string): number | UserCallback =>
    typeof value === 'function' ? named("() => '1m'")(value, option) : duration(value, option),
  staleWhileRevalidate: duration,
  staleIfError: duration,
  errorStatuses: listOf(errorStatus, '[429]'),
  clientTtl: duration,
  cdnTtl,
  jitter: portion,
  refreshAhead: portion,
  handlerTimeout: positiveDuration,
  streamWait: duration,
  maxConcurrentRuns: runLimit,
  key: templateOr("(req) => 'name'"),
  ignoreParams: listOf(text, "['slug']"),
  query: remembered(queryFilter),
  vary: (value: unknown, option: string) =>
    varyNames(listOf(headerName, "['Accept-Language']")(value, option)),
  host: boolean,
  user: named('(req) => req.user?.id'),
  shared: boolean,
  audience: oneOf('auto'),
  recheck: duration,
  credentials: listOf(headerName, "['Authorization', 'Cookie']"),
  ignoreCookies: remembered((value, option) => anyOf(listOf(text, "['_ga*']")(value, option))),
  sessionCookies: remembered((value, option) =>
    anyOf(listOf(text, "['connect.sid']")(value, option)),
  ),
  observeHeaders: boolean,
  observeGuards: boolean,
  ignoreHeaders: remembered(headerPatterns),
  storeIf: named("(req, res, body) => !body.includes('error')"),
  overrideTtl: boolean,
  refresh: oneOf('background', 'foreground'),
  tags,
  invalidates: tags,
  softInvalidates: tags,
  autoInvalidate: boolean,
  exposeTags: boolean,
  encodings: codings,
  omitHeaders: remembered(headerPatterns),
  statuses: listOf(status, '[200, 404]'),
  skip: named("(req) => 'preview' in req.query"),
  forceRefresh: named("(req) => req.headers['x-refresh'] === secret"),
  obeyRequestDirectives: boolean,
  safe,
  mode: oneOf('live', 'shadow'),
  verify: share,
}

export type RuleFields = Checked<typeof RULE_CHECKS>

type Unset =
  | 'ttl'
  | 'maxConcurrentRuns'
  | 'key'
  | 'user'
  | 'audience'
  | 'ignoreCookies'
  | 'sessionCookies'
  | 'ignoreHeaders'
  | 'storeIf'
  | 'refresh'
  | 'statuses'
  | 'skip'
  | 'forceRefresh'
type Portions = 'jitter' | 'refreshAhead'

/** A rule with its defaults filled in. Durations are in milliseconds. */
export type Rule = Readonly<
  Required<Omit<RuleFields, Unset | Portions>> &
    Pick<RuleFields, Unset | Portions> & {
      /** `ignoreCookies` and `sessionCookies` together. */
      isIgnoredCookie: ((name: string) => boolean) | undefined
    }
>

// Every field is present, so all rules share one V8 object shape and the hit path stays
// monomorphic.
export const BASE_RULE: Rule = {
  ttl: undefined,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  errorStatuses: [],
  clientTtl: 0,
  cdnTtl: 0,
  jitter: undefined,
  refreshAhead: undefined,
  handlerTimeout: 10_000,
  streamWait: 100,
  maxConcurrentRuns: undefined,
  key: undefined,
  ignoreParams: [],
  query: () => true,
  vary: [],
  host: true,
  user: undefined,
  shared: false,
  audience: undefined,
  recheck: 60_000,
  credentials: [...DEFAULT_CREDENTIALS],
  ignoreCookies: undefined,
  sessionCookies: undefined,
  isIgnoredCookie: undefined,
  observeHeaders: true,
  observeGuards: true,
  ignoreHeaders: undefined,
  storeIf: undefined,
  overrideTtl: false,
  refresh: undefined,
  tags: [],
  invalidates: [],
  softInvalidates: [],
  autoInvalidate: true,
  exposeTags: false,
  encodings: new Codings(),
  omitHeaders: () => false,
  statuses: undefined,
  skip: undefined,
  forceRefresh: undefined,
  obeyRequestDirectives: false,
  safe: false,
  mode: 'live',
  verify: 0,
}

export function extendRule(defaults: Rule, own: RuleFields, option: string): Rule {
  if (own.user && own.shared) {
    throw invalid(
      nestedName(option, 'shared'),
      true,
      'It cannot go with user. Keep user for an entry for each caller, or shared for one for all.',
    )
  }
  if (own.ignoreParams && !(own.key instanceof Template)) {
    throw invalid(
      nestedName(option, 'ignoreParams'),
      own.ignoreParams,
      'Give a key template, or remove it.',
    )
  }
  // A route's write rule must never become a read because of its mount.
  const rule = { ...defaults, safe: false, ...own }
  if (own.user) rule.shared = false
  if (own.shared) rule.user = undefined

  if (rule.audience && !rule.observeHeaders) {
    throw invalid(
      nestedName(option, own.audience ? 'audience' : 'observeHeaders'),
      own.audience ?? false,
      "audience: 'auto' works by observing, so it cannot go with observeHeaders: false. Remove one.",
    )
  }

  if (own.vary?.length) rule.vary = joinNames(defaults.vary, own.vary)
  // A route that is not per user has nothing to put in the mount's `{user}` tags.
  const fits = (source: Template | UserCallback) =>
    rule.user !== undefined || !(source instanceof Template) || source.names('user').length === 0
  for (const field of ['tags', 'invalidates', 'softInvalidates'] as const) {
    if (own[field]?.length) rule[field] = [...defaults[field].filter(fits), ...own[field]]
  }
  if (own.credentials?.length && !own.credentials.some((one) => DEFAULT_CREDENTIALS.includes(one)))
    rule.credentials = [...defaults.credentials, ...own.credentials]
  const { ignoreCookies, sessionCookies } = rule
  rule.isIgnoredCookie = sessionCookies
    ? (name) => !sessionCookies(name) || ignoreCookies?.(name) === true
    : ignoreCookies
  return rule
}

/** True if a response with this status means that its source has failed. */
export const isFailure = (rule: Rule, status: number) =>
  status >= 500 || (status >= 400 && rule.errorStatuses.includes(status))

/** True if the rule says whom its responses are for, so that credentials do not stop caching. */
export const hasAudience = (rule: Rule) =>
  rule.shared || rule.user !== undefined || rule.audience !== undefined

/** True if the fields that earlier layers put on a request split its entry. */
export const readsFields = (rule: Rule) => rule.user !== undefined || rule.audience !== undefined

/** Returns a warning if a rule's own `credentials` drops one that nearly every app depends on. */
export function credentialsWarning(
  own: RuleFields,
  rule: Rule,
  option: string,
): string | undefined {
  const dropped = ['Authorization', 'Cookie'].filter(
    (name) => !rule.credentials.includes(name.toLowerCase()),
  )
  if (!own.credentials || dropped.length === 0) return undefined
  return (
    `${nestedName(option, 'credentials')} leaves out ${dropped.join(' and ')}, so a response made ` +
    'for such a request can be served to anyone. Unless you mean that, add it to the list. To ' +
    'let harmless cookies through, use sessionCookies.'
  )
}

/** Everything that names the tags of a write. */
export const writeSourcesOf = (rule: Rule) => [...rule.invalidates, ...rule.softInvalidates]

/** Returns the templates that a rule renders for reads (`key`, `tags`) or for writes. */
export function templatesOf(rule: Rule, use: 'read' | 'write'): Template[] {
  const sources = use === 'read' ? [rule.key, ...rule.tags] : writeSourcesOf(rule)
  return sources.filter((source) => source instanceof Template)
}

export function checkUser(rule: Rule, use: 'read' | 'write'): void {
  const template = templatesOf(rule, use).find((one) => one.names('user').length > 0)
  if (template && !rule.user)
    throw template.error('{user} needs the option user: (req) => req.user?.id.')
}

/**
 * Throws unless the rule's templates fit a route with these `params`. A key template may omit the
 * parameters in `inMountPoint`, because the mount path is already part of every cache key.
 */
export function checkParams(
  rule: Rule,
  use: 'read' | 'write',
  params: readonly string[],
  inMountPoint: readonly string[] = [],
): void {
  checkUser(rule, use)
  const known = [...new Set([...inMountPoint, ...params])]
  for (const template of templatesOf(rule, use)) {
    const lacking = template.names('param').find((name) => !known.includes(name))
    if (lacking === undefined) continue
    const has = known.map((name) => `{${name}}`).join(', ')
    throw template.error(
      `The route has no parameter ${lacking}. ${has ? `Use ${has}.` : 'Put it on a route that has.'}`,
    )
  }
  if (use === 'write' || !(rule.key instanceof Template)) return
  const covered = [...rule.key.names('param'), ...rule.ignoreParams, ...inMountPoint]
  const left = params.find((name) => !covered.includes(name))
  if (left !== undefined) {
    throw rule.key.error(
      `It would merge all values of ${left}. Add {${left}}, or ignoreParams: ['${left}'].`,
    )
  }
}
