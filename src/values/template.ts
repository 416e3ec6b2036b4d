import { splitBraces } from '../options/braces.js'
import { invalid, text } from '../options/check.js'
import { distinctId, idOf } from './context.js'

interface Placeholder {
  readonly text: string
  readonly position: number
  readonly path: readonly string[]
}

/** Text such as `'user:{id}'` or `'user:{0}'`, filled from a call's arguments. */
export class ArgumentTemplate {
  readonly text: string
  readonly #literals: string[]
  readonly #placeholders: Placeholder[]
  readonly #start: string

  constructor(
    value: unknown,
    private readonly option: string,
  ) {
    this.text = text(value, option)
    const { literals, names } = splitBraces(this.text, option)
    this.#literals = literals
    this.#start = idOf(literals[0] ?? '')
    this.#placeholders = names.map((name) => {
      if (!/^[\w$]+(?:\.[\w$]+)*$/.test(name)) {
        throw invalid(option, value, `Replace {${name}} with {field}, {0} or {1.field}.`)
      }
      const path = name.split('.')
      const position = /^\d+$/.test(path[0] ?? '') ? Number(path.shift()) : 0
      return { text: name, position, path }
    })
  }

  render(args: readonly unknown[]): string {
    return this.#join(this.#literals[0] ?? '', this.#valuesIn(args))
  }

  /**
   * Builds an id that is unique to the values, even where ('a:b', 'c') and ('a', 'b:c') render the
   * same text.
   */
  id(args: readonly unknown[]): string {
    const placeholders = this.#placeholders
    if (placeholders.length === 1)
      return this.#start + this.#valueOf(placeholders[0] as Placeholder, args) + this.#literals[1]
    const values = this.#valuesIn(args)
    const isAmbiguous = values.slice(0, -1).some((value, index) => {
      const next = this.#literals[index + 1] ?? ''
      return (value + next).indexOf(next) < value.length || next === ''
    })
    const key = this.#join(this.#literals[0] ?? '', values)
    return isAmbiguous
      ? distinctId(
          key,
          values.map(({ length }) => length),
        )
      : idOf(key)
  }

  #join(start: string, values: readonly string[]): string {
    return values.reduce((all, value, index) => all + value + this.#literals[index + 1], start)
  }

  #valuesIn(args: readonly unknown[]): string[] {
    return this.#placeholders.map((placeholder) => this.#valueOf(placeholder, args))
  }

  #valueOf({ text, position, path }: Placeholder, args: readonly unknown[]): string {
    let value = args[position]
    for (const name of path)
      value = typeof value === 'object' ? value?.[name as keyof object] : undefined
    if (typeof value === 'string') return value
    if (typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean')
      return `${value}`
    const kind = value == null ? String(value) : `of type ${typeof value}`
    const fix = `In this call {${text}} is ${kind}. It must be a string, a number or a boolean.`
    throw invalid(this.option, this.text, fix)
  }
}
