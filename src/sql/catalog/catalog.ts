import { labelFor } from '../../entry/sql-tags.js'
import type { Fact, Part, Reach, Routine } from './facts.js'
import { type Member, Relation } from './relation.js'

/** A name in options may have a schema, though the catalog and the tags go by the bare name. */
export const bareName = (name: string) => name.slice(name.indexOf('.') + 1)

/** What one database's catalog said at one moment. */
export class Catalog {
  readonly #relations = new Map<string, Relation>()
  readonly #routines = new Map<string, Routine>()
  /** The functions that a name stands for where it is no call: in `t.name`, or in a cast. */
  readonly #implied = new Map<string, string[]>()
  /** Some table keeps its writes after a rollback. */
  lacksRollback = false
  #descriptions: Map<string, string> | undefined

  constructor(private readonly parts: readonly Part[]) {
    this.#group(parts.flatMap(({ facts }) => facts))
    for (const { facts, schemas } of parts) {
      const members = new Map<string, Member>()
      for (const fact of facts) {
        if (fact.kind !== 'relation') continue
        const { name, columns } = fact
        const member = { name, schemas, columns, indexes: [], foreignKeys: [] }
        members.set(name, member)
        this.relation(name)?.members.push(member)
      }
      for (const fact of facts) this.#add(fact, members.get(fact.name))
    }
    for (const relation of this.relations) relation.complete()
  }

  get relations(): Relation[] {
    return [...new Set(this.#relations.values())]
  }

  relation(name: string): Relation | undefined {
    return this.#relations.get(name)
  }

  /** All the functions and operators of that name, as one. */
  routine(name: string): Routine | undefined {
    return this.#routines.get(name)
  }

  callsImpliedBy(name: string): readonly string[] | undefined {
    return this.#implied.get(name)
  }

  /** True if anything that `earlier` knew is different or gone. Something new does not count. */
  differsFrom(earlier: Catalog): boolean {
    const own = this.#describe()
    return [...earlier.#describe()].some(([name, text]) => own.get(name) !== text)
  }

  /** The facts about each name, as text. */
  #describe(): Map<string, string> {
    if (this.#descriptions) return this.#descriptions
    const texts = new Map<string, Set<string>>()
    for (const fact of this.parts.flatMap(({ facts }) => facts)) {
      const text = JSON.stringify(fact)
      const name = this.#subjectOf(fact) ?? text
      texts.set(name, (texts.get(name) ?? new Set<string>()).add(text))
    }
    const joined = Array.from(texts, ([name, all]) => [name, [...all].sort().join()] as const)
    return (this.#descriptions = new Map(joined))
  }

  /** Undefined for a fact that can be added with no effect on what is cached. */
  #subjectOf(fact: Fact): string | undefined {
    if (fact.kind === 'index' || fact.kind === 'caveat') return undefined
    if (fact.kind === 'routine' || fact.kind === 'type') return `${fact.kind} ${fact.name}`
    if (fact.kind !== 'reference') return this.relation(fact.name)?.label
    const { parent, onDelete, onUpdate } = fact.reference
    return (onDelete ?? onUpdate) ? this.relation(parent)?.label : undefined
  }

  #group(facts: readonly Fact[]): void {
    const leaders = new Map<string, string>()
    const leaderOf = (name: string): string => {
      const next = leaders.get(name)
      return next === undefined ? name : leaderOf(next)
    }
    const children = new Set<string>()
    for (const fact of facts) {
      if (fact.kind !== 'parent') continue
      const [child, parent] = [leaderOf(fact.name), leaderOf(fact.parent)]
      if (child !== parent) leaders.set(child, parent)
      children.add(fact.name)
    }
    const byLeader = new Map<string, Relation>()
    for (const { kind, name } of facts) {
      if (kind !== 'relation' || this.#relations.has(name)) continue
      const relation = byLeader.get(leaderOf(name)) ?? new Relation()
      byLeader.set(leaderOf(name), relation)
      relation.names.push(name)
      this.#relations.set(name, relation)
    }
    for (const relation of byLeader.values()) {
      const names = relation.names.sort()
      relation.root = names.find((name) => !children.has(name)) ?? names[0] ?? ''
      relation.label = labelFor(relation.root)
    }
  }

  #add(fact: Fact, member: Member | undefined): void {
    const { name } = fact
    if (fact.kind === 'type') return this.#imply(name, fact.call)
    if (fact.kind === 'routine') {
      this.#routines.set(name, joined(fact.routine, this.routine(name)))
      return void (fact.routine.takesRow && this.#imply(name, name))
    }
    const relation = this.relation(name)
    if (!relation) return
    switch (fact.kind) {
      case 'relation':
        relation[fact.isView ? 'hasView' : 'hasTable'] = true
        relation.isSequence ||= fact.isSequence
        relation.isOpen ||= fact.isOpen === true
        relation.isReadWhole ||= fact.isView || fact.isReadWhole === true
        relation.lacksRollback ||= fact.lacksRollback === true
        this.lacksRollback ||= relation.lacksRollback
        relation.expiresEvery ??= fact.expiresEvery
        return void (relation.hasRowSecurity ||= fact.hasRowSecurity)
      case 'parent':
        return void (relation.isInherited ||= !fact.isPartition)
      case 'caveat':
        return addOnce(relation.caveats, fact.message)
      case 'rule':
        return void (relation.hasRule = true)
      case 'index':
        return void member?.indexes.push(fact.index)
      case 'uses':
        if (fact.table !== null) relation[fact.through].tables.add(fact.table)
        if (fact.call !== null) relation[fact.through].calls.add(fact.call)
        return
      case 'trigger':
        // Each partition has a copy of its parent's triggers.
        return addOnce(relation.triggers, fact.trigger)
      case 'reference':
        member?.foreignKeys.push(fact.reference)
        return addOnce(this.relation(fact.reference.parent)?.references ?? [], fact.reference)
    }
  }

  #imply(name: string, call: string): void {
    this.#implied.set(name, [...(this.#implied.get(name) ?? []), call])
  }
}

function addOnce<Item>(list: Item[], item: Item): void {
  const text = JSON.stringify(item)
  if (!list.some((one) => JSON.stringify(one) === text)) list.push(item)
}

const joined = (a: Routine, b = a): Routine => ({
  reach: Math.max(a.reach, b.reach) as Reach,
  takesRow: a.takesRow || b.takesRow,
  isAggregate: a.isAggregate || b.isAggregate,
  returnsSet: a.returnsSet || b.returnsSet,
  drifts: a.drifts || b.drifts,
  hasEffect: a.hasEffect || b.hasEffect,
})
