// Relies on the wording of errors from `yaml`, as adapters/cli/command.ts does on that of
// `parseArgs`. If it changes, hints get worse.
import {
  type Document,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  LineCounter,
  type Node,
  parseDocument,
  visit,
} from 'yaml'
import { faults, invalid, isRecord } from '../../src/options/check.js'
import { describe } from '../../src/telemetry/log.js'
import { pasteTrouble } from './text.js'

export type Path = readonly (string | number)[]

const MAX_ALIASES = 1000
const QUOTES = ' Put quotes around text that has {, } or *.'

const STRING_OR_COMMENT = /"(?:[^"\\\n]|\\.)*"?|\/\/.*|\/\*[^]*?(?:\*\/|$)|\t/g

/** Makes JSON parseable as YAML by blanking out tabs and comments. Line numbers are preserved. */
const jsonAsYaml = (text: string) =>
  text.replace(STRING_OR_COMMENT, (part) =>
    part.startsWith('"') ? part : part.replace(/[^\n]/g, ' '),
  )

export const nameOf = (path: Path) =>
  path
    .map((step, at) =>
      typeof step === 'number'
        ? `[${step}]`
        : /^\w+$/.test(step)
          ? (at ? '.' : '') + step
          : `['${step}']`,
    )
    .join('')

/**
 * Replaces the value in the message of an `invalid` error. If the message does not begin as such an
 * error does, none of it is kept, because the value could be anywhere in it.
 */
function withValueAs(shown: string, message: string, name: string, value: unknown): string {
  const start = describe(invalid(name, value, ''))
  return `${name} is ${shown}. ${message.startsWith(start) ? message.slice(start.length) : ''}`
}

/** A parsed config file that can report the line number of each option. */
export class Source {
  readonly data: unknown
  /**
   * Maps each substituted value to the text in the file, so that errors can show the `${NAME}`
   * placeholder instead of a possible secret.
   */
  readonly substituted = new Map<string, string>()
  readonly #document: Document
  readonly #lines = new LineCounter()

  constructor(
    private readonly file: string,
    private readonly text: string,
  ) {
    // YAML would take a fence for text, and report whatever it then stumbles on.
    const fence = /^(?:```|~~~)/m.exec(text)
    const before = fence && text.slice(0, fence.index).split('\n').length
    if (fence) throw new TypeError(`herdless: ${file}:${before}: ${pasteTrouble(fence[0])}`)

    const isJson = /\.jsonc?$/i.test(file) || /^\s*(?:\{\s*"|\/[/*])/.test(text)
    const options = {
      lineCounter: this.#lines,
      merge: true,
      prettyErrors: false,
      uniqueKeys: false,
      stringKeys: true,
    }
    this.#document = parseDocument(isJson ? jsonAsYaml(text) : text, options)
    const [problem] = [...this.#document.errors, ...this.#document.warnings]
    if (problem?.code === 'RESOURCE_EXHAUSTION')
      throw this.#errorAt(problem.pos[0], 'it is nested too deeply.')
    if (problem) {
      const hint = /flow|alias/i.test(problem.message) && !isJson ? QUOTES : ''
      throw this.#errorAt(
        problem.pos[0],
        `this is not valid ${isJson ? 'JSON' : 'YAML'}: ${problem.message.split(/: |\n/)[0]}.${hint}`,
      )
    }
    const firstAlias = this.#checkNodes()
    try {
      this.data = this.#document.toJS({ maxAliasCount: MAX_ALIASES }) ?? {}
    } catch (error) {
      const isBomb = /excessive/i.test(describe(error))
      throw this.#errorAt(
        firstAlias,
        isBomb ? 'its aliases expand too far. Use fewer.' : describe(error),
      )
    }
  }

  error(path: Path, message: string): Error {
    return this.#errorAt(this.#offsetOf(path), message)
  }

  /**
   * Runs checks on the options at `path`, and adds the file and line to any error. `own` is the
   * name that the checks use for those options, such as `redisStore`.
   */
  async checked<T>(path: Path, own: string, work: () => T | Promise<T>): Promise<T> {
    try {
      return await work()
    } catch (error) {
      const { name = '', value } = faults.get(error as object) ?? {}
      const [, ofKey] = /^a key of (.*)/.exec(name) ?? []
      const given = ofKey ? `${ofKey}['${String(value)}']` : name
      const rest = given.startsWith(own) ? given.slice(own.length) : ''
      const steps = Array.from(
        rest.matchAll(/\['(.*?)'\](?=[.[]|$)|\[(\d+)\]|([^.[]+)/gs),
        ([, key, index, word]) => key ?? word ?? Number(index),
      )
      const full = [...path, ...steps]
      const written = typeof value === 'string' ? this.substituted.get(value) : undefined
      let message = describe(error)
      // An error must not show a value from the environment, or an object that may hold one.
      if (written) message = withValueAs(`'${written}'`, message, name, value)
      else if (typeof value === 'object' && value !== null && this.substituted.size > 0)
        message = withValueAs('wrong', message, name, value)
      if (!name) message = `${nameOf(path)}: ${message}`
      else if (!ofKey && full.length > 0) message = nameOf(full) + message.slice(name.length)
      // YAML parses an unquoted product:{id} in a list as an object.
      if (isRecord(value) && message.endsWith('string.')) message += QUOTES
      if (
        !written &&
        typeof value === 'string' &&
        /^(?:\d+(?:\.\d+)?|true|false)$/.test(value) &&
        /number|true or false/.test(message)
      )
        message += ' It is in quotes, which make it text. Remove them.'
      throw this.error(full, message)
    }
  }

  /**
   * Rejects duplicate keys and too many aliases, and returns the offset of the first alias. The
   * parser's own check for duplicate keys is turned off because it takes quadratic time.
   */
  #checkNodes(): number {
    const aliases: number[] = []
    visit(this.#document, {
      Alias: (_, { range }) => {
        if (aliases.push(range?.[0] ?? 0) > MAX_ALIASES)
          throw this.#errorAt(range?.[0] ?? 0, `it has over ${MAX_ALIASES} aliases. Use fewer.`)
      },
      Map: (_, { items }) => {
        const seen = new Set<unknown>()
        for (const { key } of items) {
          if (!isScalar(key)) continue
          if (seen.has(key.value))
            throw this.#errorAt(
              key.range?.[0] ?? 0,
              `${String(key.value)} is given twice. Keep one.`,
            )
          seen.add(key.value)
        }
      },
    })
    return aliases[0] ?? 0
  }

  /** The offset of an option in the file or, if it is absent, of its nearest parent. */
  #offsetOf(path: Path): number {
    let node: unknown = this.#document.contents
    let offset = 0
    for (const step of path) {
      if (isAlias(node)) node = node.resolve(this.#document)
      const pair = isMap(node)
        ? node.items.find(({ key }) => isScalar(key) && key.value === step)
        : undefined
      node = isSeq(node) ? node.items[Number(step)] : pair?.value
      offset = ((pair?.key ?? node) as Node | undefined)?.range?.[0] ?? offset
    }
    return offset
  }

  #errorAt(offset: number, message: string): Error {
    const line = Math.max(1, this.#lines.linePos(offset).line)
    // A no-break space that stands for indentation often shows only in the line before or after.
    const near = [line, line - 1, line + 1].map(
      (at) => [at, pasteTrouble(this.text.split('\n')[at - 1] ?? '')] as const,
    )
    const [at, trouble] = near.find(([, one]) => one) ?? []
    const hint = trouble
      ? ` ${at === line ? trouble : trouble.replace('This line', `Line ${at}`)}`
      : ''
    return new TypeError(`herdless: ${this.file}:${line}: ${message}${hint}`)
  }
}
