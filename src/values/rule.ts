import {
  boolean,
  callback,
  type Callback,
  type Check,
  type Checked,
  count,
  fields,
  invalid,
  listOf,
  oneOf,
  share,
  text,
} from '../options/check.js'
import { duration, portion, positiveDuration } from '../options/duration.js'
import { BUILT_IN, serializer } from './serializers.js'

const date: Check<number> = (value, name) => {
  if (value instanceof Date && !Number.isNaN(value.getTime())) return value.getTime()
  throw invalid(name, value, 'Use a valid Date.')
}

/** What the function gives is checked in the same way, each time. */
const orFunction =
  (check: Check<number>, example: string): Check<number | ((value: unknown) => number)> =>
  (given, name) => {
    if (typeof given !== 'function') return check(given, name)
    const call = callback(example)(given, name)
    return (value) => check(call(value), `the result of ${name}`)
  }

const DEFAULT_CHECKS = {
  ttl: duration,
  staleWhileRevalidate: duration,
  staleIfError: duration,
  jitter: portion,
  refreshAhead: portion,
  loadTimeout: positiveDuration,
  serializer,
  copy: boolean,
  maxBytes: count,
  mode: oneOf('live', 'shadow'),
  verify: share,
}

export const VALUE_CHECKS = {
  ...DEFAULT_CHECKS,
  ttl: orFunction(duration, "(value) => '1m'"),
  sliding: boolean,
  private: boolean,
  expiresAt: orFunction(date, '(value) => new Date(value.expires)'),
  maxAge: duration,
  name: text,
  tags: listOf(text, "['product:7']"),
  tagsFrom: callback("(value) => ['tag']"),
}

type Fields = Checked<typeof VALUE_CHECKS>
type Unset = 'jitter' | 'refreshAhead' | 'loadTimeout' | 'expiresAt'

/** Options with their defaults filled in. Durations are in milliseconds. */
export type ValueRule = Readonly<
  Required<Omit<Fields, Unset | 'tagsFrom'>> &
    Pick<Fields, Unset> & {
      tagsFrom?: Callback
      /** Identifies a wrapped function's code, if its name is all that tells its values from others. */
      author?: string
      /** It is a wrapped function with a `scope`. */
      isPartitioned?: boolean
      /** The scope gave nothing for this call, so its value is neither shared nor stored. */
      lacksPartition?: boolean
      isScheduled?: boolean
    }
>

// Every field is present, so that all rules have one shape.
export const BASE_RULE: ValueRule = {
  ttl: 3_600_000,
  staleWhileRevalidate: 0,
  staleIfError: 0,
  jitter: undefined,
  refreshAhead: undefined,
  loadTimeout: undefined,
  serializer: BUILT_IN.json,
  copy: false,
  maxBytes: 8 * 2 ** 20,
  mode: 'live',
  verify: 0,
  sliding: false,
  private: false,
  expiresAt: undefined,
  maxAge: Infinity,
  name: 'values',
  tags: [],
  tagsFrom: undefined,
  author: undefined,
  isPartitioned: false,
  lacksPartition: false,
}

export const checkDefaults = fields(DEFAULT_CHECKS)

export function checksOf<Name extends keyof Fields>(...names: Name[]) {
  const pairs = names.map((name) => [name, VALUE_CHECKS[name]])
  return Object.fromEntries(pairs) as Pick<typeof VALUE_CHECKS, Name>
}

export function checksBut<Name extends keyof Fields>(...names: Name[]) {
  const all = Object.keys(VALUE_CHECKS) as Exclude<keyof Fields, Name>[]
  return checksOf(...all.filter((name) => !(names as string[]).includes(name)))
}

export function extendRule(defaults: ValueRule, own: Fields): ValueRule {
  // A default lifetime must not cut short one that was given as a date.
  const untilThen = own.expiresAt !== undefined && !own.sliding
  return { ...defaults, ttl: untilThen ? Infinity : defaults.ttl, ...own }
}
