import { KEY_TYPES } from '../statements/filters.js'
import type { Change, KeyType } from '../statements/statement.js'
import type { Fact, Reach } from './query.js'

export type Key = readonly (readonly [column: string, type: KeyType])[]

export interface Trigger {
  readonly name: string
  readonly call: string
  readonly on: readonly Change[]
}

/** A foreign key that points at a relation. */
export interface Reference {
  readonly child: string
  readonly onDelete: Change | undefined
  readonly changesOnUpdate: boolean
  /** The columns that it points at. `*` is a generated one, which any update may change. */
  readonly to: readonly string[]
  readonly from: readonly string[]
}

interface Uses {
  readonly tables: Set<string>
  readonly calls: Set<string>
}

/**
 * The tables or views that share one set of tags: those with one name in any schema, together with
 * their partitions, parents and children. So no answer depends on `search_path`.
 */
export class Relation {
  readonly names: string[] = []
  /** Each of them, as its schema and its name. */
  readonly members: (readonly [schema: string, name: string])[] = []
  /** The name in tags. */
  label = ''
  /** Undefined unless all of them have the same primary key, of types whose values can be compared. */
  key: Key | undefined
  hasTable = false
  hasRule = false
  readonly view: Uses = { tables: new Set(), calls: new Set() }
  readonly policy: Uses = { tables: new Set(), calls: new Set() }
  /** What defaults and checks call. */
  readonly default: Uses = { tables: new Set(), calls: new Set() }
  readonly triggers: Trigger[] = []
  readonly references: Reference[] = []
}

// The bits of pg_trigger.tgtype.
const EVENT_BITS = { insert: 4, delete: 8, update: 16, truncate: 32 } as const
// The actions of pg_constraint: cascade, set null and set default.
const ON_DELETE: Readonly<Record<string, Change | undefined>> = {
  c: 'delete',
  n: 'update',
  d: 'update',
}

/** A name in options may have a schema, though the catalog and the tags go by the bare name. */
export const bareName = (name: string) => name.slice(name.indexOf('.') + 1)

/** Escapes the characters that have a meaning in a tag. */
export const labelFor = (name: string) =>
  name.replace(/[%:*]/g, (one) => `%${one.charCodeAt(0).toString(16)}`)

/** What one database's catalog said at one moment. */
export class Catalog {
  readonly #relations = new Map<string, Relation>()
  readonly #routines = new Map<string, Reach>()
  /** The user functions that take a row, and so can be called as if they were a column. */
  readonly rowFunctions: string[] = []
  /** The facts about each name, as text. */
  readonly #descriptions = new Map<string, string>()

  constructor(facts: readonly Fact[]) {
    this.#group(facts)
    const texts = new Map<string, string[]>()
    for (const fact of facts) {
      this.#add(fact)
      // A new table that only points at an old one changes nothing about writing the old one.
      if (fact[0] === 'reference' && !ON_DELETE[fact[3]] && !ON_DELETE[fact[4]]) continue
      const name = fact[0] === 'routine' ? `${fact[1]}()` : (this.relation(fact[1])?.label ?? '')
      if (!texts.get(name)?.push(JSON.stringify(fact))) texts.set(name, [JSON.stringify(fact)])
    }
    for (const [name, all] of texts) this.#descriptions.set(name, [...new Set(all)].sort().join())
  }

  relation(name: string): Relation | undefined {
    return this.#relations.get(name)
  }

  reachOf(routine: string): Reach | undefined {
    return this.#routines.get(routine)
  }

  /** True if anything that `earlier` knew is different or gone. Something new does not count. */
  differsFrom(earlier: Catalog): boolean {
    return [...earlier.#descriptions].some(([name, text]) => this.#descriptions.get(name) !== text)
  }

  #group(facts: readonly Fact[]): void {
    const leaders = new Map<string, string>()
    const leaderOf = (name: string): string => {
      const next = leaders.get(name)
      return next === undefined ? name : leaderOf(next)
    }
    const children = new Set<string>()
    const inheriting = new Set<string>()
    for (const fact of facts) {
      if (fact[0] !== 'parent') continue
      const [child, parent] = [leaderOf(fact[1]), leaderOf(fact[2])]
      if (child !== parent) leaders.set(child, parent)
      children.add(fact[1])
      if (!fact[3]) inheriting.add(fact[1])
    }
    const byLeader = new Map<string, { relation: Relation; keys: Set<string> }>()
    for (const fact of facts) {
      if (fact[0] !== 'relation') continue
      const [, name, kind, key, schema] = fact
      const group = byLeader.get(leaderOf(name)) ?? { relation: new Relation(), keys: new Set() }
      byLeader.set(leaderOf(name), group)
      if (!this.#relations.has(name)) group.relation.names.push(name)
      this.#relations.set(name, group.relation)
      group.relation.members.push([schema, name])
      group.relation.hasTable ||= kind !== 'v'
      // Under inheritance, a parent and its child can each have a row with the same key.
      const typed = inheriting.has(name)
        ? null
        : key?.map(([column, type]) => [column, KEY_TYPES[type]])
      group.keys.add(JSON.stringify(typed?.every(([, type]) => type) ? typed : null))
    }
    for (const { relation, keys } of byLeader.values()) {
      const names = relation.names.sort()
      relation.label = labelFor(names.find((name) => !children.has(name)) ?? names[0] ?? '')
      if (keys.size === 1) relation.key = (JSON.parse([...keys].join()) as Key | null) ?? undefined
    }
  }

  #add(fact: Fact): void {
    if (fact[0] === 'routine') {
      const [, name, reach, takesRow] = fact
      this.#routines.set(name, reach)
      if (takesRow) this.rowFunctions.push(name)
      return
    }
    const relation = this.relation(fact[1])
    if (!relation) return
    if (fact[0] === 'rule') relation.hasRule = true
    if (fact[0] === 'uses') {
      const [, , through, table, call] = fact
      if (table !== null) relation[through].tables.add(table)
      if (call !== null) relation[through].calls.add(call)
    }
    if (fact[0] === 'trigger') {
      const [, , name, call, events] = fact
      const on = (Object.keys(EVENT_BITS) as Change[]).filter((one) => events & EVENT_BITS[one])
      // Each partition has a copy of its parent's triggers.
      const isCopy = relation.triggers.some(
        (one) => one.name === name && one.call === call && one.on.join() === on.join(),
      )
      if (!isCopy) relation.triggers.push({ name, call, on })
    }
    if (fact[0] === 'reference') {
      const [, , child, onDelete, onUpdate, to, from] = fact
      const changesOnUpdate = ON_DELETE[onUpdate] !== undefined
      relation.references.push({ child, onDelete: ON_DELETE[onDelete], changesOnUpdate, to, from })
    }
  }
}
