import { columnLabelFor } from '../../entry/sql-tags.js'
import { typeName } from '../statement.js'
import type { Bounds, Column, Index, Reference, Trigger } from './facts.js'

/** Some columns whose values tags can name. */
export interface Selector {
  readonly columns: readonly string[]
  /** Its name in tags. */
  readonly label: string
  readonly isUnique: boolean
  readonly isPrimary: boolean
}

export interface Uses {
  readonly tables: Set<string>
  readonly calls: Set<string>
}

/** One table of a relation, or several that are alike. */
export interface Member {
  readonly name: string
  readonly schemas: readonly string[]
  readonly columns: readonly Column[] | undefined
  readonly indexes: Index[]
  readonly foreignKeys: Reference[]
}

// Each selector adds tags to every write.
const MAX_SELECTORS = 12
/** Apps find rows by such columns, and a small app often has no index on them. */
const NAMES_A_ROW = /(?:slug|user_?name|e_?mail|login|handle|sku|uuid|_id)$/i

/**
 * The tables or views that share one set of tags: those with one name in any schema, together with
 * their partitions, parents and children. So no answer depends on `search_path`.
 */
export class Relation {
  readonly names: string[] = []
  readonly members: Member[] = []
  /** The name in tags. */
  label = ''
  /** The one of `names` that is no partition and no child. */
  root = ''
  hasTable = false
  hasView = false
  hasRule = false
  hasRowSecurity = false
  isSequence = false
  isOpen = false
  /** A read of it depends on all its rows. */
  isReadWhole = false
  expiresEvery: number | undefined
  lacksRollback = false
  readonly caveats: string[] = []
  /** Under inheritance, a parent and its child can each have a row with the same key. */
  isInherited = false
  readonly view: Uses = { tables: new Set(), calls: new Set() }
  readonly policy: Uses = { tables: new Set(), calls: new Set() }
  /** What defaults and checks call. */
  readonly default: Uses = { tables: new Set(), calls: new Set() }
  readonly triggers: Trigger[] = []
  /** The foreign keys that point at it. */
  readonly references: Reference[] = []
  /** The columns that all the members have. */
  readonly columns = new Map<string, Column>()
  /** The names of all its columns, if every member has the same ones in the same order. */
  order: readonly string[] | undefined
  generated: readonly string[] = []
  /** The most telling come first. They follow from the catalog alone, so all processes agree. */
  selectors: readonly Selector[] = []
  primary: Selector | undefined

  mayHave(column: string): boolean {
    return this.members.some(({ columns }) => columns?.some(({ name }) => name === column) ?? true)
  }

  /** False for a name that may be the database's alias of another column. */
  knows(column: string): boolean {
    return this.isOpen || this.columns.has(column) || this.mayHave(column)
  }

  /** True if, in every member, each value of `column` is certain to be a key of `parent`. */
  pointsAt(column: string, parent: Relation, key: string): boolean {
    const isIt = (one: Reference) =>
      one.isValid &&
      one.parent === parent.root &&
      one.from.join() === column &&
      one.to.join() === key
    return this.members.every(({ foreignKeys }) => foreignKeys.some(isIt))
  }

  /** For each key on which a new row can conflict with an old one, the columns that they then share. */
  get conflictKeys(): (readonly string[])[] {
    const keys = this.members
      .flatMap(({ indexes }) => indexes)
      .filter(({ kind, isLoose }) => kind !== 'plain' || isLoose)
      .map(({ columns, isLoose }) => (isLoose ? [] : columns))
    return [...new Map(keys.map((key) => [JSON.stringify(key), key])).values()]
  }

  /** Call this once all its facts are in. */
  complete(): void {
    const { members } = this
    const lists = members.map(({ columns }) => columns)
    for (const { name } of lists[0] ?? []) {
      const all = lists.map((columns) => columns?.find((one) => one.name === name))
      if (all.every((one) => one !== undefined)) this.columns.set(name, all.reduce(merged))
    }
    const orders = new Set(lists.map((columns) => JSON.stringify(columns?.map(({ name }) => name))))
    if (orders.size === 1 && !this.isOpen) this.order = lists[0]?.map(({ name }) => name)
    const generated = lists.flatMap((columns = []) => columns.filter((one) => one.generated))
    this.generated = [...new Set(generated.map(({ name }) => name))]
    if (!this.isReadWhole) this.selectors = this.#findSelectors()
    this.primary = this.selectors.find(({ isPrimary }) => isPrimary)
    this.#noteClash()
  }

  /** Tables of one name share their tags, so a key whose type differs between them names no rows. */
  #noteClash(): void {
    const { members, columns } = this
    const typeIn = (member: Member, column: string) =>
      typeName(member.columns?.find(({ name }) => name === column)?.type)
    for (const member of members) {
      const keys = member.indexes.flatMap((index) => index.columns)
      const lost = keys.find((one) => !columns.get(one)?.type && typeIn(member, one))
      if (lost === undefined || this.isOpen) continue
      const other = members.find(
        (one) => one.name === member.name && typeIn(one, lost) !== typeIn(member, lost),
      )
      if (!other) continue
      return void this.caveats.push(
        `${member.name} shares its tags between ${member.schemas[0]} and ${other.schemas[0]}, which ` +
          `differ in its column ${lost}, so writes invalidate more of its reads than they need to. ` +
          'Rename one of the tables or, on MySQL, use a role that sees only one.',
      )
    }
  }

  #findSelectors(): Selector[] {
    const { members, columns } = this
    const found = new Map<string, Selector>()
    const add = (names: readonly string[], kind: Index['kind']) => {
      const label = names.map(columnLabelFor).join()
      if (found.has(label) || !names.every((name) => columns.get(name)?.type)) return
      const [isUnique, isPrimary] = [kind !== 'plain', kind === 'primary']
      found.set(label, { columns: names, label, isUnique, isPrimary })
    }
    const textOf = (index: Index) => JSON.stringify([index.kind, index.columns.toSorted()])
    const isInAll = (text: string) =>
      members.every(({ indexes }) => indexes.some((index) => textOf(index) === text))
    const keys = this.isInherited ? [] : (members[0]?.indexes ?? []).map(textOf).filter(isInAll)
    for (const text of keys.sort()) {
      const [kind, names] = JSON.parse(text) as [Index['kind'], string[]]
      if (kind !== 'plain') add(names, kind)
    }
    const foreign = members.flatMap(({ foreignKeys }) => foreignKeys.flatMap(({ from }) => from))
    const indexed = members.flatMap(({ indexes }) => indexes.flatMap((index) => index.columns))
    const singles = [...foreign.sort(), ...indexed.sort()]
    // A column with two values says least about a row.
    const isFlag = (name: string) => {
      const type = columns.get(name)?.type
      return Number(typeof type === 'object' ? type.isFlag === true : type === 'boolean')
    }
    for (const name of singles.sort((a, b) => isFlag(a) - isFlag(b))) add([name], 'plain')
    // In a document, only an index shows that a field holds no array.
    const named = this.isOpen ? [] : [...columns.keys()].sort()
    for (const name of named)
      if (NAMES_A_ROW.test(name) || name.endsWith('Id')) add([name], 'plain')
    return [...found.values()].slice(0, MAX_SELECTORS)
  }
}

const merged = (a: Column, b: Column): Column => ({
  name: a.name,
  type: typeName(a.type) === typeName(b.type) ? a.type : undefined,
  isNullable: a.isNullable || b.isNullable,
  hasDefault: a.hasDefault || b.hasDefault,
  generated: a.generated ?? b.generated,
  bounds: a.bounds && b.bounds ? narrowest(a.bounds, b.bounds) : (a.bounds ?? b.bounds),
  isCounter: a.isCounter === true && b.isCounter === true,
})

const narrowest = (a: Bounds, b: Bounds): Bounds => ({
  of: a.of,
  least: Math.max(a.least, b.least),
  most: Math.min(a.most, b.most),
  takesNull: a.takesNull && b.takesNull,
})
