import {
  ANY_TABLE,
  DATABASE,
  insertTag,
  rowTag,
  scanTag,
  SCHEMA,
  tableTag,
} from '../../../src/entry/sql-tags.js'
import type { Catalog, Relation } from '../catalog/catalog.js'
import { rowKeys } from '../catalog/row-keys.js'
import type { Read, Statement, Write } from '../statements/statement.js'
import { isIgnored } from './names.js'
import type { TableAccess, TrackSettings } from './options.js'

/** What a statement is resolved with. */
export interface Surroundings {
  /** Undefined if it could not be read yet, in which case every name counts as unknown. */
  readonly catalog: Catalog | undefined
  readonly settings: TrackSettings
  /** The temporary tables of the session. */
  readonly temporary: ReadonlySet<string>
  warn(message: string): void
}

/** One execution of a statement. */
export interface Execution {
  readonly parameters: readonly unknown[]
  /** Undefined if it is not known. */
  readonly rowCount?: number | undefined
  /** True if the run has so many tags that it should get no more for single rows. */
  readonly isCoarse?: boolean
}

const CHANGES = ['insert', 'update', 'delete'] as const

/** The tags that a statement gives its run, and those that it invalidates once it is committed. */
export class Effects {
  readonly reads = new Set<string>()
  readonly writes = new Set<string>()
  readsTemporary = false
  /** True if it is known to write to a tracked table, even if it matched no row this time. */
  isWrite = false
  /** What has been expanded, since views, cascades and declarations can form cycles. */
  #seen: Set<string> | undefined

  constructor(
    statement: Statement,
    private readonly execution: Execution,
    private readonly around: Surroundings,
  ) {
    const { reads, writes, calls, fields, schema, dropped, opaque } = statement
    for (const read of reads) this.#read(read)
    const isEmpty = statement.countsWrites && execution.rowCount === 0
    for (const write of writes) this.#write(write, isEmpty)
    for (const name of calls) this.#call(name)
    for (const name of around.catalog?.rowFunctions ?? []) if (fields.has(name)) this.#call(name)
    if (opaque) {
      this.#touchEverything()
      around.warn(
        `${opaque} counts as touching every table, so it invalidates all that came from SQL.`,
      )
    }
    if (schema && !dropped?.every((name) => this.#isTemporary(name))) {
      this.writes.add(SCHEMA)
      if (schema === 'changes') this.writes.add(DATABASE)
    }
    // A call with no table can still depend on the schema, as `enum_range` does.
    if (this.reads.size > 0 || (reads.length === 0 && calls.size > 0)) this.reads.add(DATABASE)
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
    this.reads.add(ANY_TABLE)
    this.writes.add(DATABASE)
  }

  #read({ table, filter, proves }: Read): void {
    const relation = this.around.catalog?.relation(table)
    this.readsTemporary ||= this.around.temporary.has(table)
    if (!relation)
      return void (this.around.settings.ignore.includes(table) || this.reads.add(ANY_TABLE))
    if (isIgnored(this.around.settings, relation)) return
    const { label, view, policy } = relation
    for (const uses of [view, policy]) {
      if (uses.tables.size + uses.calls.size === 0) continue
      if (!this.#isFirst(`${uses === view ? 'view' : 'policy'} ${label}`)) continue
      for (const used of uses.tables) this.#read({ table: used })
      for (const name of uses.calls) this.#call(name)
    }
    if (!relation.hasTable) return void this.reads.add(DATABASE)
    const { parameters, rowCount = 0, isCoarse } = this.execution
    const keys = isCoarse ? undefined : rowKeys(relation.key, filter, parameters)
    this.reads.add(tableTag(label))
    if (!keys) return void this.reads.add(scanTag(label))
    for (const key of keys) this.reads.add(rowTag(label, key))
    const allExist =
      proves === 'each' ? rowCount === keys.length : proves && keys.length === 1 && rowCount > 0
    // An insert whose key the database chooses could be one of the rows that were not found.
    if (!allExist) this.reads.add(insertTag(label))
  }

  /** `isEmpty` means that the statement reported no row, which a trigger or a rule can make untrue. */
  #write(write: Write, isEmpty = false): void {
    const { table, change } = write
    const relation = this.around.catalog?.relation(table)
    if (!relation) {
      if (!this.#isTemporary(table) && !this.around.settings.ignore.includes(table))
        this.writes.add(DATABASE)
      return
    }
    if (relation.hasRule) {
      this.#touchEverything()
      this.around.warn(`${table} has a rule, so a write to it counts as touching every table.`)
    }
    // An update that moves a row to another partition deletes and inserts it.
    const moves = change === 'update' && relation.names.length > 1
    const triggers = relation.triggers.filter(
      ({ on }) => on.includes(change) || (moves && on.join() !== 'truncate'),
    )
    for (const { name, call } of triggers) this.#trigger(name, call, table)
    for (const name of relation.policy.calls) this.#call(name)
    if (change === 'insert' || change === 'update')
      for (const name of relation.default.calls) this.#call(name)
    for (const name of relation.view.calls) this.#call(name)
    // A view's columns need not have the names of its table's, so nothing narrows this.
    for (const base of relation.view.tables) this.#writeAnyRows({ table: base, change })
    const isTracked = relation.hasTable && !isIgnored(this.around.settings, relation)
    this.isWrite ||= isTracked
    if (isEmpty && triggers.length === 0) return
    if (isTracked) this.#tagWrite(relation, write, triggers.length > 0)
    // A trigger can set any column.
    this.#cascade(
      relation,
      triggers.length > 0 ? { table, change, cascades: write.cascades === true } : write,
    )
  }

  #tagWrite({ label, key }: Relation, write: Write, hasTrigger: boolean): void {
    const { change, filter, columns, conflict } = write
    const keyColumns = key?.map(([column]) => column) ?? []
    const changesKey =
      change === 'update' && keyColumns.some((column) => columns?.includes(column) ?? true)
    // An upsert that conflicts on other columns updates a row whose key it does not name.
    const hitsOthers = conflict && !keyColumns.every((column) => conflict.includes(column))
    const keys =
      changesKey || hitsOthers ? undefined : rowKeys(key, filter, this.execution.parameters)
    this.writes.add(ANY_TABLE).add(scanTag(label))
    for (const one of keys ?? []) this.writes.add(rowTag(label, one))
    if (!keys) this.writes.add(change === 'insert' ? insertTag(label) : tableTag(label))
    // A trigger can give the row another key.
    else if (hasTrigger && change !== 'delete') this.writes.add(insertTag(label))
  }

  #cascade({ references }: Relation, { change, columns, cascades }: Write): void {
    for (const { child: table, onDelete, changesOnUpdate, to, from } of references) {
      if (change === 'truncate' && cascades) this.#writeAnyRows({ table, change, cascades })
      if (change === 'delete' && onDelete)
        this.#writeAnyRows({ table, change: onDelete, columns: from })
      const isMoved =
        !columns || to.some((one) => one === '*' || columns.includes(one) || columns.includes('*'))
      if (change === 'update' && changesOnUpdate && isMoved)
        this.#writeAnyRows({ table, change, columns: from })
    }
  }

  #writeAnyRows(write: Write): void {
    if (this.#isFirst(`${write.change} ${write.table} ${write.columns?.join()}`)) this.#write(write)
  }

  #trigger(name: string, call: string, table: string): void {
    const { settings, catalog } = this.around
    const declared = settings.triggers.get(name) ?? settings.functions.get(call)
    if (declared) return this.#declared(declared)
    if (catalog?.reachOf(call) === 0) return
    this.#touchEverything()
    this.around.warn(
      `the trigger ${name} on ${table} counts as writing every table. Say what it writes besides ` +
        `its own row, in trackPostgres(): functions: { ${call}: { writes: [] } }.`,
    )
  }

  #call(name: string): void {
    const { settings, catalog } = this.around
    const declared = settings.functions.get(name)
    if (declared) return this.#declared(declared)
    const reach = catalog?.reachOf(name)
    if (reach === 0) return
    if (reach === 1) this.reads.add(ANY_TABLE)
    else this.#touchEverything()
    if (!catalog) return
    this.around.warn(
      `the function ${name} counts as ${reach === 1 ? 'reading' : 'reading and writing'} every table. ` +
        `Say what it touches, in trackPostgres(): functions: { '${name}': { reads: [], writes: [] } }.`,
    )
  }

  #declared({ reads, writes }: Required<TableAccess>): void {
    this.reads.add(DATABASE)
    for (const table of reads) this.#read({ table })
    for (const table of writes) for (const change of CHANGES) this.#writeAnyRows({ table, change })
  }
}
