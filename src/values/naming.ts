import { digest } from '../entry/digest.js'
import { callback, type Check, invalid, listOf, text } from '../options/check.js'
import { returnedTags } from '../options/tags.js'
import { encodeArguments } from './arguments.js'
import { idOf } from './context.js'
import { ArgumentTemplate } from './template.js'
import type { Values } from './values.js'

type OfArguments<T> = (args: readonly unknown[]) => T

export interface Key {
  readonly id: OfArguments<string>
  readonly template?: string
}

const LONGEST_ARGUMENTS = 1024

const key: Check<Key> = (value, name) => {
  if (typeof value === 'function') {
    const call = callback('(id) => `user:${id}`')(value, name)
    return { id: (args) => idOf(text(call(...args), `the result of ${name}`)) }
  }
  const template = new ArgumentTemplate(value, name)
  return { id: (args) => template.id(args), template: template.text }
}

const tags: Check<OfArguments<string[]>> = (value, name) => {
  if (typeof value === 'function') {
    const call = callback('(id) => [`user:${id}`]')(value, name)
    return (args) => returnedTags(call(...args), `the result of ${name}`)
  }
  const template: Check<ArgumentTemplate> = (one, option) => new ArgumentTemplate(one, option)
  const templates = listOf(template, "['user:{id}']")(value, name)
  return (args) => templates.map((one) => one.render(args))
}

export const NAMING_CHECKS = { key, tags }

/**
 * Works out a wrapped function's `name` in statistics, the `group` that `clear()` invalidates, and
 * `idFor`, which builds the id of each call.
 */
export function namingOf(
  values: Values,
  fn: { readonly name: string },
  given: string | undefined,
  key: Key | undefined,
  isLocal: boolean,
) {
  const base =
    given ??
    (fn.name || key?.template || `fn-${digest(Function.prototype.toString.call(fn)).slice(0, 8)}`)
  const before = values.names.get(base) ?? 0
  const isTaken = before > 0 && given === undefined
  // A numeric suffix is unsafe in a shared store: it depends on the order of wrapping, which may
  // differ in another process.
  if (isTaken && !key && !isLocal) {
    const fix =
      'Another wrapped function has it, and the two would share values. Give each a name or a key.'
    throw invalid("the function's name", base, fix)
  }
  values.names.set(base, before + 1)
  const name = isTaken ? `${base}#${before + 1}` : base
  if (key) return { name, group: given ?? key.template ?? base, idFor: key.id }
  const start = idOf(`${name}(`)
  const idFor: OfArguments<string> = (args) => {
    const encoded = encodeArguments(args)
    return `${start}${encoded.length > LONGEST_ARGUMENTS ? `#${digest(encoded)}` : encoded})`
  }
  return { name, group: name, idFor }
}
