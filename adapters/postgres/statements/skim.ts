import {
  type Change,
  emptyStatement,
  opaqueStatement,
  type Statement,
} from '../../../src/sql/statement.js'
import { eachWord, nameIn } from './lexer.js'

const QUERIES = new Set([
  'select',
  'with',
  'values',
  'table',
  'insert',
  'update',
  'delete',
  'merge',
])
/** Before UPDATE, these show that no table's name follows. */
const NO_TARGET = new Set(['for', 'key', 'do', 'then'])
/** How much of a long text may be parsed, for its statements that are no queries. */
const PARSED = 8000

const unread = (): Statement => ({
  ...opaqueStatement('a long script that is not only queries'),
  schema: 'changes',
})

/**
 * Finds what a long text may touch without parsing it. It sees every name, but not how rows are
 * chosen, so each table counts whole. Queries that follow each other become one statement.
 */
export function skim(text: string, parse: (part: string) => readonly Statement[]): Statement[] {
  const statements: Statement[] = []
  let [start, left] = [0, PARSED]
  let skimmer: Skimmer | undefined
  let kind: 'query' | 'other' | undefined
  const end = (at: number) => {
    if (kind === 'other') {
      left -= at - start
      if (left >= 0) statements.push(...parse(text.slice(start, at)))
      else if (!statements.at(-1)?.opaque) statements.push(unread())
    }
    skimmer?.end()
    ;[start, kind] = [at, undefined]
  }
  eachWord(text, (word, at) => {
    if (word === ';') return end(at)
    if (word === "'") return
    kind ??= QUERIES.has(word.toLowerCase()) ? 'query' : 'other'
    if (kind === 'other') return void (skimmer = undefined)
    if (!skimmer) statements.push((skimmer = new Skimmer()).statement)
    skimmer.take(word)
  })
  end(text.length)
  return statements
}

class Skimmer {
  readonly statement: Statement = { ...emptyStatement(), isSkimmed: true, hasList: true }
  readonly #names = new Map<string, readonly [name: string, keyword: string]>()
  readonly #written = new Set<string>()
  #previous = ''
  /** The changes whose table's name is being read. */
  #pending: readonly Change[] | undefined
  #table: string | undefined
  #isNamed = false

  take(word: string): void {
    let known = this.#names.get(word)
    if (!known) {
      const name = nameIn(word)
      this.#names.set(word, (known = [name, word.startsWith('"') ? '' : name]))
      this.statement.mentions.add(name)
    }
    const [name, keyword] = known
    const previous = this.#previous
    this.#previous = keyword
    if (this.#pending && keyword !== 'only') {
      if (!this.#isNamed || keyword === '.') {
        this.#isNamed = keyword !== '.'
        return void (this.#table = name)
      }
      this.end()
    }
    if (keyword === 'select' || keyword === 'returning') this.statement.returnsRows = true
    else if (keyword === 'into') this.#into(previous)
    else if (keyword === 'from' && previous === 'delete') this.#pending = ['delete']
    else if (keyword === 'update' && previous === 'do') this.#write('update')
    else if (keyword === 'update' && !NO_TARGET.has(previous)) this.#pending = ['update']
  }

  end(): void {
    if (this.#isNamed) for (const change of this.#pending ?? []) this.#write(change)
    this.#pending = undefined
    this.#isNamed = false
  }

  #into(previous: string): void {
    if (previous === 'insert') this.#pending = ['insert']
    else if (previous === 'merge') this.#pending = ['insert', 'update', 'delete']
    else Object.assign(this.statement, { opaque: 'a long SELECT INTO', schema: 'adds' })
  }

  #write(change: Change): void {
    const table = this.#table ?? ''
    if (this.#written.has(`${change} ${table}`)) return
    this.#written.add(`${change} ${table}`)
    this.statement.writes.push({ table, change })
  }
}
