import { labelFor, type SqlTags } from '../entry/sql-tags.js'
import type { Catalog } from './catalog/catalog.js'
import type { Trigger } from './catalog/facts.js'
import { isIgnored } from './catalog/names.js'
import type { Relation, Selector } from './catalog/relation.js'
import type { Declaration, TrackSettings } from './options.js'
import { planOf } from './plan/plan.js'
import { type Reading, ReadTags } from './read-tags.js'
import type { Change, Statement, Write } from './statement.js'
import { valueOf } from './values.js'
import { WriteTags } from './write-tags.js'
import {
  type Cause,
  isNumbered,
  withKnownColumns,
  type WrittenRows,
  writtenRows,
} from './written-rows.js'

/** What a statement is resolved with. */
export interface Surroundings {
  /** Undefined if it could not be read yet, in which case every name counts as unknown. */
  readonly catalog: Catalog | undefined
  readonly settings: TrackSettings
  readonly tags: SqlTags
  /** The function that turns tracking on, for messages. */
  readonly setUp: string
  readonly mayLackRollback?: boolean | undefined
  readonly hasNoSideWrites?: boolean | undefined
  /** The temporary tables of the session. */
  readonly temporary: ReadonlySet<string>
  warn(message: string): void
}

/** One execution of a statement. */
export interface Execution extends Reading {
  /** False if nobody needs to know what it read. */
  readonly isWanted: boolean
  /** How many of its parts the server skipped, because there was nothing to do. */
  readonly skipped?: number | undefined
}

const CHANGES = ['insert', 'update', 'delete'] as const
const NO_COLUMNS: readonly string[] = []

/** The tags that a statement gives its run, and those that it invalidates once it is committed. */
export class Effects {
  readonly reads = new Set<string>()
  readonly writes = new Set<string>()
  readsTemporary = false
  /** True if it is known to change the database, even if it matched no row this time. */
  isWrite: boolean
  /** True if it may have written a table whose writes no failure or rollback undoes. */
  lacksRollback = false
  /** A function or a sequence by which its result changes with no write. */
  drift: string | undefined
  /** For how many milliseconds its result holds, if the server deletes rows by itself. */
  freshFor: number | undefined
  /** What has been expanded, since views, cascades and declarations can form cycles. */
  #seen: Set<string> | undefined
  readonly #tags: SqlTags

  constructor(
    statement: Statement,
    private readonly execution: Execution,
    private readonly around: Surroundings,
  ) {
    const { reads, writes, calls, opaque } = statement
    const tags = (this.#tags = around.tags)
    this.isWrite = statement.hasEffect
    const isPlanned = !execution.isWanted || !statement.returnsRows || this.#plan(statement)
    for (const table of reads) this.#read(table, isPlanned)
    if (statement.readsAnything) this.reads.add(tags.anyTable)
    if (statement.readsSchema) this.reads.add(tags.schema)
    const isEmpty = statement.countsWrites && execution.rowCount === 0
    for (const given of writes) {
      const write = around.catalog ? withKnownColumns(given, around.catalog) : given
      for (const one of this.#cases(write)) this.#write(one, isEmpty)
    }
    for (const name of calls) this.#call(name)
    this.#mentions(statement)
    if (opaque) {
      this.#touchEverything()
      around.warn(
        `${opaque} counts as touching every ${tags.noun}, so it invalidates all that came from the database.`,
      )
    }
    if (statement.warning) around.warn(statement.warning)
    this.#schemaChange(statement)
    if (around.mayLackRollback && this.writes.has(tags.database))
      this.lacksRollback ||= around.catalog?.lacksRollback ?? true
    // A call with no table can still depend on the schema, as `enum_range` does.
    if (this.reads.size > 0 || (reads.length === 0 && calls.size > 0)) this.reads.add(tags.database)
  }

  /** Gives the precise tags of the query's own tables. False if it has to count for all of them. */
  #plan({ query, offsets }: Statement): boolean {
    const { catalog, settings } = this.around
    const { execution } = this
    const skipsRows = offsets.some((one) => String(valueOf(one, execution.parameters)) !== '0')
    const plan = query && catalog && planOf(query, catalog, skipsRows)
    if (!plan) return false
    for (const use of plan.uses)
      if (!isIgnored(settings, use.relation))
        new ReadTags(use, execution, this.#tags, this.reads).add()
    // A query that uses none of its tables still depends on their definitions.
    if (plan.uses.length === 0 && query.sources.length > 0) this.reads.add(this.#tags.database)
    if (plan.mayTie && this.reads.size > 0 && ((execution.rowCount ?? 2) > 1 || query.hasLimit))
      this.reads.add(this.#tags.ties)
    return true
  }

  /** An upsert that names no key may meet an old row by any of them. */
  #cases(write: Write): Write[] {
    const { conflict, table } = write
    const relation = conflict && !conflict.columns && this.around.catalog?.relation(table)
    if (!relation || relation.hasView) return [write]
    const isNew = (column: string) => isNumbered(conflict.insert, relation, column, this.execution)
    return relation.conflictKeys
      .filter((columns) => !columns.some(isNew) || !this.#keepsKeys(relation, columns))
      .map((columns) => ({ ...write, conflict: { ...conflict, columns } }))
  }

  #keepsKeys(relation: Relation, columns: readonly string[]): boolean {
    return this.#setByTriggers(relation, 'insert')?.some((one) => columns.includes(one)) === false
  }

  #mentions({ mentions, isSkimmed, returnsRows }: Statement): void {
    const { catalog } = this.around
    if (isSkimmed && !catalog) this.#touchEverything()
    // It may read a table that the catalog does not know yet.
    if (isSkimmed && returnsRows) this.reads.add(this.#tags.anyTable)
    for (const name of mentions) {
      for (const call of catalog?.callsImpliedBy(name) ?? []) this.#call(call)
      if (!isSkimmed) continue
      if (catalog?.routine(name)) this.#call(name)
      if (catalog?.relation(name) ?? this.around.temporary.has(name)) this.#read(name)
    }
  }

  #schemaChange({ schema, subjects, skippable, outdates }: Statement): void {
    if (!(schema ?? outdates) || subjects?.every((name) => this.#isTemporary(name))) return
    this.isWrite = true
    if (skippable !== undefined && skippable === this.execution.skipped) return
    if (outdates) this.writes.add(this.#tags.anyTable)
    for (const table of outdates ?? []) this.writes.add(this.#tags.anyRead(labelFor(table)))
    if (schema) this.writes.add(this.#tags.schema)
    if (schema === 'changes') this.writes.add(this.#tags.database)
  }

  #isFirst(step: string): boolean {
    const seen = (this.#seen ??= new Set())
    return !seen.has(step) && Boolean(seen.add(step))
  }

  #isTemporary(name: string): boolean {
    const { temporary, catalog } = this.around
    return temporary.has(name) && catalog !== undefined && !catalog.relation(name)
  }

  #touchEverything(): void {
    this.reads.add(this.#tags.anyTable)
    this.writes.add(this.#tags.database)
  }

  /** `isPlanned` means that the table's own rows have their tags already. */
  #read(table: string, isPlanned = false): void {
    const { catalog, temporary, settings } = this.around
    const tags = this.#tags
    const relation = catalog?.relation(table)
    this.readsTemporary ||= temporary.has(table)
    if (!relation) return void (settings.ignore.includes(table) || this.reads.add(tags.anyTable))
    if (isIgnored(settings, relation)) return
    const { label, view, policy } = relation
    if (relation.isSequence) this.drift ??= `the sequence ${table}`
    if (this.execution.isWanted) for (const message of relation.caveats) this.around.warn(message)
    if (relation.expiresEvery && this.execution.isWanted) {
      this.freshFor = Math.min(this.freshFor ?? Infinity, relation.expiresEvery)
      this.around.warn(
        `the server deletes the expired documents of ${table} by itself, so what is read from it stays ` +
          `fresh for at most ${relation.expiresEvery / 1000} s. Add it to \`ignore\` if responses do not show them.`,
      )
    }
    for (const uses of [view, policy]) {
      if (uses.tables.size + uses.calls.size === 0) continue
      if (!this.#isFirst(`${uses === view ? 'view' : 'policy'} ${label}`)) continue
      for (const used of uses.tables) this.#read(used)
      for (const name of uses.calls) this.#call(name)
    }
    if (!relation.hasTable) this.reads.add(tags.database)
    else if (!isPlanned || relation.isReadWhole)
      this.reads.add(tags.anyWrite(label)).add(tags.anyRead(label))
  }

  /** `isEmpty` means that the statement reported no row, though a trigger or a rule may have run. */
  #write(write: Write, isEmpty = false, cause?: Cause): void {
    const { table, change } = write
    const { catalog, settings } = this.around
    const relation = catalog?.relation(table)
    if (!catalog || !relation) {
      if (this.#isTemporary(table) || settings.ignore.includes(table)) return
      this.isWrite = true
      if (!catalog || !this.around.hasNoSideWrites) this.writes.add(this.#tags.database)
      else if (!isEmpty) this.#writeUnlisted(write)
      return
    }
    if (relation.hasRule) {
      this.#touchEverything()
      this.around.warn(`${table} has a rule, so a write to it counts as touching every table.`)
    }
    for (const trigger of triggersOn(relation, change))
      if (!isEmpty || !trigger.followsRow) this.#trigger(trigger, table)
    for (const name of relation.policy.calls) this.#call(name)
    if (change === 'insert' || change === 'update')
      for (const name of relation.default.calls) this.#call(name)
    for (const name of relation.view.calls) this.#call(name)
    // A view's columns need not have the names of its table's, so nothing narrows this.
    for (const base of relation.view.tables) this.#writeOnce({ table: base, change })
    const isTracked = relation.hasTable && !isIgnored(settings, relation)
    this.isWrite ||= isTracked
    this.lacksRollback ||= relation.lacksRollback
    // A trigger that skips the row may have written it elsewhere in its family of tables.
    if (isEmpty && (relation.names.length === 1 || relation.triggers.length === 0)) return
    const setByTriggers = (by: Change) => this.#setByTriggers(relation, by)
    const rows = writtenRows(write, relation, catalog, this.execution, setByTriggers, cause)
    if (isTracked) this.#tagWrite(relation, change, rows)
    if (isTracked && write.lists) this.#lists(relation, write.lists)
    this.#cascade(relation, write, rows)
  }

  /** Another process may know the table already, and have selectors for it. */
  #writeUnlisted({ table, lists }: Write): void {
    const [tags, label] = [this.#tags, labelFor(table)]
    this.writes.add(tags.anyTable).add(tags.anyWrite(label)).add(tags.anyRead(label))
    if (lists) this.writes.add(tags.schema)
  }

  #tagWrite(relation: Relation, change: Change, { columns, before, after }: WrittenRows): void {
    const tags = new WriteTags(relation, this.#tags, this.writes)
    if (change === 'insert') tags.inserted(after)
    else if (change === 'update') tags.updated(columns, before, after)
    else if (change === 'delete') tags.deleted(before)
    else tags.everything()
  }

  /** Tags take a row to have one value in each selector. The catalog will say if that is still so. */
  #lists({ selectors, label }: Relation, lists: NonNullable<Write['lists']>): void {
    const isAffected = ({ columns, isPrimary }: Selector) =>
      !isPrimary && (lists === 'any' || columns.some((one) => lists.includes(one)))
    if (selectors.some(isAffected))
      this.writes.add(this.#tags.schema).add(this.#tags.anyRead(label))
  }

  #cascade({ references }: Relation, { change, cascades }: Write, rows: WrittenRows): void {
    for (const reference of references) {
      const { child: table, onDelete, onUpdate, to, from } = reference
      if (change === 'truncate' && cascades) this.#writeOnce({ table, change, cascades })
      const isMoved = change === 'update' && to.some((one) => rows.columns?.includes(one) ?? true)
      const action = change === 'delete' ? onDelete : isMoved && onUpdate
      if (!action) continue
      const follows = action === 'cascade' ? change : 'update'
      const write = { table, change: follows, columns: from }
      // Only the first write by a foreign key has known rows, which also ends a cycle.
      if (this.#isFirst(`known ${follows} ${table} ${from.join()}`))
        this.#write(write, false, { reference, action, parent: rows })
      else this.#writeOnce(write)
    }
  }

  #writeOnce(write: Write): void {
    if (this.#isFirst(`${write.change} ${write.table} ${write.columns?.join()}`)) this.#write(write)
  }

  #declarationOf({ name, call }: Trigger): Declaration | undefined {
    const { settings } = this.around
    return settings.triggers.get(name) ?? settings.functions.get(call)
  }

  #setByTriggers(relation: Relation, change: Change): readonly string[] | undefined {
    let all = NO_COLUMNS
    for (const trigger of triggersOn(relation, change)) {
      const declared = this.#declarationOf(trigger)?.columns
      const columns = declared ?? trigger.sets
      if (!columns || !(declared ?? columns.every((one) => relation.knows(one)))) return undefined
      all = [...all, ...columns]
    }
    return all
  }

  #trigger(trigger: Trigger, table: string): void {
    const { name, call, sets, advice } = trigger
    const declared = this.#declarationOf(trigger)
    if (declared) return this.#declared(declared)
    if (sets || this.around.catalog?.routine(call)?.reach === 0) return
    this.#touchEverything()
    const option = call ? `functions: { ${call}` : `triggers: { ${name}`
    this.around.warn(
      advice ??
        `the trigger ${name} on ${table} counts as writing every table. Say what it writes besides ` +
          `its own row, and which columns it sets in that, in ${this.around.setUp}: ` +
          `${option}: { writes: [], columns: [] } }.`,
    )
  }

  #call(name: string): void {
    const { settings, catalog, setUp } = this.around
    const declared = settings.functions.get(name)
    if (declared) return this.#declared(declared)
    const { reach, drifts, hasEffect } = catalog?.routine(name) ?? {}
    if (drifts) this.drift ??= name.startsWith('$') ? name : `${name}()`
    this.isWrite ||= hasEffect === true || reach === 2
    if (reach === 0) return
    if (reach === 1 || this.around.hasNoSideWrites) this.reads.add(this.#tags.anyTable)
    else this.#touchEverything()
    if (!catalog) return
    this.around.warn(
      `the function ${name} counts as ${reach === 1 ? 'reading' : 'reading and writing'} every table. ` +
        `Say what it touches, in ${setUp}: functions: { '${name}': { reads: [], writes: [] } }.`,
    )
  }

  #declared({ reads, writes }: Declaration): void {
    this.reads.add(this.#tags.database)
    for (const table of reads) this.#read(table)
    for (const table of writes) for (const change of CHANGES) this.#writeOnce({ table, change })
  }
}

function triggersOn({ triggers, names }: Relation, change: Change): readonly Trigger[] {
  // An update that moves a row to another partition deletes and inserts it.
  const moves = change === 'update' && names.length > 1
  return triggers.filter(({ on }) => on.includes(change) || (moves && on.join() !== 'truncate'))
}
