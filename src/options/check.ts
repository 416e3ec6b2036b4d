import { inspect } from 'node:util'

/**
 * Validates one option and returns its parsed form. `name` is the option's full path, for errors.
 */
export type Check<T> = (value: unknown, name: string) => T

export type Checked<Checks> = {
  [Name in keyof Checks]?: Checks[Name] extends Check<infer T> ? T : never
}

/** Maps each error from `invalid` to its option, so it can be traced to a line of a config file. */
export const faults = new WeakMap<object, { name: string; value: unknown }>()

export function invalid(name: string, value: unknown, fix: string): TypeError {
  const shown = inspect(value, { depth: 0, breakLength: Infinity, maxStringLength: 80 })
  const error = new TypeError(`herdless: ${name} is ${shown}. ${fix}`)
  faults.set(error, { name, value })
  return error
}

export function nestedName(parent: string, name: string): string {
  return parent ? `${parent}.${name}` : name
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function isTextList(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((item) => typeof item === 'string')
}

/** Validates an options object. An option set to `undefined` is treated as omitted. */
export function fields<Checks extends Record<string, Check<unknown>>>(
  checks: Checks,
): Check<Checked<Checks>> {
  return (value, parent) => {
    if (!isRecord(value)) throw invalid(parent || 'options', value, 'Use an object.')
    const checked: Record<string, unknown> = {}
    for (const [name, given] of Object.entries(value)) {
      const check = Object.hasOwn(checks, name) ? checks[name] : undefined
      if (!check)
        throw invalid(nestedName(parent, name), given, unknownName(name, Object.keys(checks)))
      if (given !== undefined) checked[name] = check(given, nestedName(parent, name))
    }
    return checked as Checked<Checks>
  }
}

function unknownName(name: string, known: string[]): string {
  const letters = (text: string) => new Set(text.toLowerCase())
  const given = letters(name)
  const meant = known.find((candidate) => {
    const own = letters(candidate)
    const common = [...own].filter((letter) => given.has(letter)).length
    return (
      Math.abs(candidate.length - name.length) <= 2 && common >= Math.max(own.size, given.size) - 1
    )
  })
  const hint = meant ? `Did you mean ${meant}? ` : ''
  return `There is no such option. ${hint}The options here are ${known.join(', ')}.`
}

export const boolean: Check<boolean> = (value, name) => {
  if (typeof value !== 'boolean') throw invalid(name, value, 'Use true or false.')
  return value
}

export const text: Check<string> = (value, name) => {
  if (typeof value !== 'string' || !value) throw invalid(name, value, 'Use a non-empty string.')
  return value
}

/** Accepts a name that is safe to use in store keys and metric labels. */
export const word: Check<string> = (value, name) => {
  if (typeof value === 'string' && /^[\w.-]{1,64}$/.test(value)) return value
  throw invalid(name, value, "Use up to 64 letters, digits and '_', '.' or '-'.")
}

export const count: Check<number> = (value, name) => {
  if (!Number.isSafeInteger(value) || (value as number) < 1) {
    throw invalid(name, value, 'Use a whole number above 0.')
  }
  return value as number
}

/** Accepts anything. Use it for an option that is validated later, where it is used. */
export const asGiven: Check<unknown> = (value) => value

export const share: Check<number> = (value, name) => {
  if (typeof value === 'number' && value >= 0 && value <= 1) return value
  throw invalid(name, value, 'Use a number from 0 to 1.')
}

export function oneOf<const Choice extends string>(...choices: Choice[]): Check<Choice> {
  return (value, name) => {
    if (choices.includes(value as Choice)) return value as Choice
    throw invalid(name, value, `Use one of ${choices.join(', ')}.`)
  }
}

export type Callback = (...args: readonly unknown[]) => unknown

export function callback(example: string): Check<Callback> {
  return (value, name) => {
    if (typeof value !== 'function') throw invalid(name, value, `Use a function: ${example}.`)
    if (value.constructor.name === 'AsyncFunction') {
      throw invalid(name, value, 'Use a synchronous function; await in an earlier middleware.')
    }
    return value as Callback
  }
}

export function listOf<T>(check: Check<T>, example: string): Check<T[]> {
  return (value, name) => {
    if (!Array.isArray(value)) throw invalid(name, value, `Use a list, such as ${example}.`)
    return Array.from(value, (item, index) => check(item, `${name}[${index}]`))
  }
}

export function withMethods<T>(methods: readonly string[], what: string): Check<T> {
  return (value, name) => {
    if (!isRecord(value) || methods.some((method) => typeof value[method] !== 'function')) {
      throw invalid(name, value, `Use ${what}, with the methods ${methods.join(', ')}.`)
    }
    return value as T
  }
}
