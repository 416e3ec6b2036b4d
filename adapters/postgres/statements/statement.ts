// What the text of a statement says. It does not depend on the catalog, and so is cached by text.

export type KeyType = 'integer' | 'text' | 'uuid'

/** A constant, or a parameter by its position. `cast` is the type that the text gives it. */
export type Operand =
  | { readonly constant: string; readonly cast: KeyType | undefined }
  | { readonly parameter: number; readonly cast: KeyType | undefined; readonly isList: boolean }

/** For some columns, every value that a row can have if the statement concerns it. */
export type Filter = ReadonlyMap<string, readonly Operand[]>

export interface Read {
  readonly table: string
  readonly filter?: Filter
  /**
   * What the number of results shows. With `some`, any result means that a filtered row exists. With
   * `each`, every result is a different filtered row.
   */
  readonly proves?: 'some' | 'each' | undefined
}

export type Change = 'insert' | 'update' | 'delete' | 'truncate'

export interface Write {
  readonly table: string
  readonly change: Change
  readonly filter?: Filter
  /** The columns that an update sets. Undefined means any of them. */
  readonly columns?: readonly string[]
  /** `TRUNCATE ... CASCADE`. */
  readonly cascades?: boolean
  /** For the update of an upsert, the columns that the rows conflict on. */
  readonly conflict?: readonly string[]
}

/** A statement that changes the state of the session. */
export type Control =
  | { readonly kind: 'begin' | 'import-snapshot' }
  | { readonly kind: 'commit' | 'rollback'; readonly chains: boolean }
  | { readonly kind: 'savepoint' | 'release' | 'rollback-to'; readonly name: string }
  | {
      readonly kind: 'prepare-commit' | 'commit-prepared' | 'rollback-prepared'
      readonly name: string
    }
  | { readonly kind: 'prepare' | 'declare'; readonly name: string; readonly inner: Statement }
  | { readonly kind: 'execute' | 'fetch' | 'create-temporary'; readonly name: string }

export interface Statement {
  readonly reads: Read[]
  readonly writes: Write[]
  /** Functions by name, and operators by their symbol. */
  readonly calls: Set<string>
  /** The `f` of each `t.f`, which may be a call of a function that takes a row. */
  readonly fields: Set<string>
  returnsRows: boolean
  /** True if a row count of 0 means that it wrote no row. */
  countsWrites: boolean
  /** A procedure or a `DO` block can commit a part of its work and then fail. */
  mayCommit: boolean
  control: Control | undefined
  /** `adds` is for a new table, which no entry can depend on yet. */
  schema: 'adds' | 'changes' | undefined
  /** The tables that it drops, if it does nothing else. */
  dropped: string[] | undefined
  /** Describes it, if it is not understood. */
  opaque: string | undefined
}

export const emptyStatement = (): Statement => ({
  reads: [],
  writes: [],
  calls: new Set(),
  fields: new Set(),
  returnsRows: false,
  countsWrites: false,
  mayCommit: false,
  control: undefined,
  schema: undefined,
  dropped: undefined,
  opaque: undefined,
})

export const opaqueStatement = (what: string): Statement => ({
  ...emptyStatement(),
  opaque: what,
  returnsRows: true,
  mayCommit: true,
})
