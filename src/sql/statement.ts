// What the text of a statement says, in any dialect. It does not depend on the catalog, and so is
// cached by text.

/** A type whose equality only its own database's adapter knows. */
export interface OwnType {
  /** Two columns can be joined if their types have the same name. */
  readonly name: string
  /** It usually has only two values. */
  readonly isFlag?: boolean
  /**
   * Gives one text for values that the database takes for equal, and different texts for all others.
   * Undefined if that is not certain. The text is shown and stored, and has none of `:,/=!?`.
   */
  spell(value: unknown): string | undefined
}

export type KeyType = 'integer' | 'text' | 'uuid' | 'boolean' | OwnType

export const typeName = (type: KeyType | undefined) => (typeof type === 'object' ? type.name : type)

/** A constant, or a parameter by its position. `cast` is the type that the text gives it. */
export type Operand =
  | { readonly constant: string | null; readonly cast: KeyType | undefined }
  | { readonly parameter: number; readonly cast: KeyType | undefined; readonly isList: boolean }

/** `DEFAULT` in place of a value. Its cast matches no column, so it is never taken for a known one. */
export const DEFAULT: Operand = { constant: '', cast: { name: 'default', spell: () => undefined } }

/** The positions of some of a query's sources: the first, and the one after the last. */
export type Span = readonly [from: number, to: number]

export interface ColumnRef {
  readonly kind: 'column'
  readonly table: string | undefined
  /** It may turn out to be the name of a source, and so a whole row. */
  readonly name: string
  /** The sources that it is looked for in, if the text limits that, as `USING` does. */
  readonly among?: Span
}

/** As much of an expression as matters for what a result depends on. */
export type Expression =
  | ColumnRef
  | { readonly kind: 'star'; readonly table: string | undefined }
  /** `use` says what is taken from the subquery: one value, whether it has a row, or all of it. */
  | { readonly kind: 'query'; readonly query: Query; readonly use: 'value' | 'exists' | 'all' }
  | { readonly kind: 'json'; readonly value: Expression }
  /** A JSON object, or with numbers for keys an array. */
  | { readonly kind: 'object'; readonly fields: readonly [string | number, Expression][] }
  /** The aggregate that makes a JSON array. */
  | { readonly kind: 'list'; readonly item: Expression; readonly order: readonly Expression[] }
  | {
      readonly kind: 'call'
      readonly name: string
      readonly parts: readonly Expression[]
      readonly isWindow: boolean
      readonly ignoresDuplicates: boolean
    }
  | { readonly kind: 'other'; readonly parts: readonly Expression[] }

/** An item of FROM. `side` is the index of the side of an outer join that it is on, or 0 for none. */
export type Source = { readonly name: string; readonly side: number } & (
  | { readonly table: string; readonly schema: string | undefined }
  | { readonly query: Query; readonly isLateral: boolean }
  /** Its columns are not known, as for a function or a union, and depend on all of these. */
  | { readonly parts: readonly Expression[] }
)

/** A side of an outer join that may be filled with nulls. */
export interface Side {
  readonly parent: number
  readonly isFull: boolean
}

/** One operand of the ANDs in a WHERE or an ON. */
export interface Condition {
  readonly expression: Expression
  /** The side whose rows must meet it. */
  readonly side: number
  readonly among: Span
  /** What it proves: that a column equals another, or one of some values. */
  readonly equalities: readonly (readonly [ColumnRef, ColumnRef | readonly Operand[]])[]
}

export interface Output {
  /** Undefined if the database chooses it. */
  readonly name: string | undefined
  readonly value: Expression
}

export interface Query {
  readonly sources: readonly Source[]
  /** The first stands for the rows that are on no side. */
  readonly sides: readonly Side[]
  readonly conditions: readonly Condition[]
  readonly outputs: readonly Output[]
  /** A number is an output's position, and a bare name may be an output's. */
  readonly order: readonly (Expression | number)[]
  readonly groups: readonly (Expression | number)[]
  /** Whatever else chooses rows, such as HAVING. */
  readonly others: readonly Expression[]
  readonly isGrouped: boolean
  readonly isDistinct: boolean
  readonly hasLimit: boolean
  /** `true` is for anything but a plain value that skips rows, such as `DISTINCT ON`. */
  readonly offset: Operand | boolean
  /** It aggregates, and an output that the groups do not determine is taken from any one of their rows. */
  readonly picksRows?: boolean
}

/** The same rows, under names that are not followed. */
export const renamed = (query: Query): Query => ({
  sources: [{ name: '', side: 0, parts: [{ kind: 'query', query, use: 'all' }] }],
  sides: [{ parent: 0, isFull: false }],
  conditions: [],
  outputs: [{ name: undefined, value: { kind: 'star', table: undefined } }],
  order: [],
  groups: [],
  others: [],
  isGrouped: false,
  isDistinct: false,
  hasLimit: false,
  offset: false,
})

export type Change = 'insert' | 'update' | 'delete' | 'truncate'

/** Undefined for a value that is not a constant or a parameter. */
export type Written = readonly Operand[] | undefined

export interface Write {
  readonly table: string
  readonly change: Change
  /** Its first source is the table, its conditions choose the rows, and it has those returned. */
  readonly query?: Query | undefined
  /** Undefined means any of them for an update, and the table's own order for an insert. */
  readonly columns?: readonly string[] | undefined
  /** What is written to each of the columns. */
  readonly values?: readonly Written[] | undefined
  /** The columns that it may put a list in, which then equals each of its items. */
  readonly lists?: readonly string[] | 'any'
  /** `TRUNCATE ... CASCADE`. */
  readonly cascades?: boolean
  /** For the update or delete of an upsert. */
  readonly conflict?: Conflict
}

export interface Conflict {
  readonly insert: Write
  /** The columns that the rows conflict on. Undefined means those of any unique key. */
  readonly columns: readonly string[] | undefined
  /** The columns that are set to what the insert has for them. */
  readonly copies?: readonly string[]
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

/** A change to a setting that can change what a query gives. */
export interface Setting {
  readonly name: Operand
  /** Undefined for a reset, which with the name `*` covers every setting. */
  readonly value: Operand | undefined
  /** It lasts until the transaction ends. */
  readonly isLocal: boolean
}

export interface Statement {
  /** Every table that it may read. */
  readonly reads: string[]
  /** Its result may depend on any table, though it writes none. */
  readsAnything?: boolean
  /** Its result may change with any DDL, even with one that only adds something. */
  readsSchema?: boolean
  /** How its result comes from those tables. Without this, it depends on all that is in them. */
  query: Query | undefined
  readonly writes: Write[]
  /** Functions by name, and operators by their symbol. */
  readonly calls: Set<string>
  /** Names that stand for calls if the catalog says so: the `f` of `t.f`, and the types of casts. */
  readonly mentions: Set<string>
  readonly settings: Setting[]
  /** The values of its OFFSET clauses. */
  readonly offsets: Operand[]
  /** It was too long to parse, so each of its mentions may be a table or a function. */
  isSkimmed: boolean
  /** It asks for a list of values, as a batch loader does. */
  hasList: boolean
  returnsRows: boolean
  /** True if a row count of 0 means that it wrote no row. */
  countsWrites: boolean
  /** A procedure or a `DO` block can commit a part of its work and then fail. */
  mayCommit: boolean
  /** It may commit the transaction that is open, even if it fails, as DDL does in MySQL. */
  mayCommitOpen?: boolean
  /** The session's variables that it reads. Each is among the `settings` of the statement that set it. */
  variables?: readonly string[]
  /** Says why it counts for more than it may need to. */
  warning?: string
  /** It does something besides changing rows, which a hit would skip. */
  hasEffect: boolean
  control: Control | undefined
  /** `adds` is for something new, which no entry can depend on yet. */
  schema: 'adds' | 'changes' | undefined
  /** The tables whose definitions it changes, if it does nothing else. */
  subjects: string[] | undefined
  /** Though it changes no row, it ends the reads of these tables, and those whose tables are not known. */
  outdates?: readonly string[]
  /** If all its parts have `IF EXISTS` or `IF NOT EXISTS`, how many there are. */
  skippable: number | undefined
  /** Describes it, if it is not understood. */
  opaque: string | undefined
}

export const emptyStatement = (): Statement => ({
  reads: [],
  query: undefined,
  writes: [],
  calls: new Set(),
  mentions: new Set(),
  settings: [],
  offsets: [],
  isSkimmed: false,
  hasList: false,
  returnsRows: false,
  countsWrites: false,
  mayCommit: false,
  hasEffect: false,
  control: undefined,
  schema: undefined,
  subjects: undefined,
  skippable: undefined,
  opaque: undefined,
})

export const opaqueStatement = (what: string): Statement => ({
  ...emptyStatement(),
  opaque: what,
  returnsRows: true,
  mayCommit: true,
})

export const needsCatalog = ({ reads, writes, calls, control, isSkimmed }: Statement) =>
  reads.length + writes.length + calls.size > 0 ||
  isSkimmed ||
  control?.kind === 'execute' ||
  control?.kind === 'declare'
