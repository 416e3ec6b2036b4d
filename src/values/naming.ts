import { digest } from '../entry/digest.js'
import { callback, type Check, invalid, listOf, text } from '../options/check.js'
import { returnedTags } from '../options/tags.js'
import { EncodedArguments } from './arguments.js'
import { formedId, idOf, keyIn, qualifiedId } from './context.js'
import { authorOf } from './names.js'
import { ArgumentTemplate } from './template.js'
import type { Values } from './values.js'

type OfArguments<T> = (args: readonly unknown[]) => T

export interface Key {
  readonly id: OfArguments<string>
  readonly template?: string
  /** Calls the user's `key` function, if that is what was given. */
  readonly compute?: (...args: unknown[]) => string
}

const LONGEST_ARGUMENTS = 1024

const key: Check<Key> = (value, name) => {
  if (typeof value === 'function') {
    const call = callback('(id) => `user:${id}`')(value, name)
    const result = `the result of ${name}`
    const compute = (...args: unknown[]) => text(call(...args), result)
    return { id: (args) => idOf(compute(...args)), compute }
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

/** Gives the scope as text, or undefined if there is none. */
const scope: Check<() => string | undefined> = (value, name) => {
  const call = callback('() => tenant.getStore()')(value, name)
  return () => {
    const given = call()
    if (given === undefined || given === null || given === '') return undefined
    if (typeof given === 'string') return given
    if (typeof given === 'bigint' || Number.isFinite(given)) return `${given as number | bigint}`
    throw invalid(`the result of ${name}`, given, 'Return a string or a number.')
  }
}

export const NAMING_CHECKS = { key, tags, scope }

export interface Naming {
  /** What statistics count the function under. */
  readonly name: string
  /** What `clear()` invalidates. */
  readonly group: string
  readonly author: string | undefined
  readonly idFor: OfArguments<string>
  /** The keys of the calls that mean the same as this one. Invalidating one covers the others. */
  readonly synonymsOf: OfArguments<string[]>
  /** The synonyms, and the key of this call without the arguments that the function does not declare. */
  readonly aliasesOf: OfArguments<string[]>
}

const NONE = () => []

/** `ids.map(fn)` adds an index and the array, and a missing argument may be passed as `undefined`. */
function meantArguments(args: readonly unknown[]): readonly unknown[] {
  const [item, index, list] = args
  const isCallback =
    args.length === 3 && typeof index === 'number' && Array.isArray(list) && list[index] === item
  return args.slice(0, isCallback ? 1 : args.findLastIndex((one) => one !== undefined) + 1)
}

export function namingOf(
  values: Values,
  fn: { readonly name: string; readonly length: number },
  given: string | undefined,
  key: Key | undefined,
  isLocal: boolean,
): Naming {
  const base =
    given ??
    (fn.name || key?.template || `fn-${digest(Function.prototype.toString.call(fn)).slice(0, 8)}`)
  const before = values.names.take(base)
  const isTaken = before > 0 && given === undefined
  // A numeric suffix is unsafe in a shared store: it depends on the order of wrapping, which may
  // differ in another process.
  if (isTaken && !key && !isLocal) {
    const fix =
      'Another wrapped function has it, and the two would share values. Give each a name or a key.'
    throw invalid("the function's name", base, fix)
  }
  const name = isTaken ? `${base}#${before + 1}` : base
  if (key) {
    const group = given ?? key.template ?? base
    return { name, group, author: undefined, idFor: key.id, synonymsOf: NONE, aliasesOf: NONE }
  }
  const author = authorOf(fn)
  const claim = values.names.claim(name, fn, author, () =>
    values.engine.reporter.warn(
      `several functions with the same code are wrapped under the name ${name}. Each keeps its own ` +
        'values, and shares them with no other process. Wrap once, or give each a name or a key.',
    ),
  )
  const start = idOf(`${name}(`)
  const idFor: OfArguments<string> = (args) => {
    const { text: encoded, form } = new EncodedArguments(args)
    const plain = `${start}${encoded.length > LONGEST_ARGUMENTS ? `#${digest(encoded)}` : encoded})`
    const id = form === '' ? plain : formedId(plain, form)
    return claim.qualifier === undefined ? id : qualifiedId(id, claim.qualifier)
  }
  const ifShorter = (part: readonly unknown[], args: readonly unknown[]) =>
    part.length < args.length ? [keyIn(idFor(part))] : []
  const synonymsOf: OfArguments<string[]> = (args) => ifShorter(meantArguments(args), args)
  const aliasesOf: OfArguments<string[]> = (args) => {
    const declared = fn.length > 0 ? ifShorter(args.slice(0, fn.length), args) : []
    return [...new Set([...synonymsOf(args), ...declared])]
  }
  return { name, group: name, author, idFor, synonymsOf, aliasesOf }
}
