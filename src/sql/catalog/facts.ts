// What an adapter reads from a database's catalog. Tables and functions go by their bare names.
import type { Change, KeyType } from '../statement.js'

export interface Column {
  readonly name: string
  /** Undefined unless it is certain which values the database takes for equal. */
  readonly type: KeyType | undefined
  readonly isNullable: boolean
  readonly hasDefault: boolean
  /** A `virtual` column is computed when it is read, so no trigger sees its value. */
  readonly generated: 'stored' | 'virtual' | undefined
  /** Set if the database may store another value for one outside these. */
  readonly bounds?: Bounds | undefined
  /** The database numbers a new row that has no value for it, or a null. */
  readonly isCounter?: boolean
}

export interface Bounds {
  readonly of: 'value' | 'length'
  readonly least: number
  readonly most: number
  readonly takesNull: boolean
}

/** What a function can do: 0 is no table, 1 is read any, and 2 is write any too. */
export type Reach = 0 | 1 | 2

export interface Routine {
  readonly reach: Reach
  /** It can be called as if it were a column. */
  readonly takesRow: boolean
  readonly isAggregate: boolean
  readonly returnsSet: boolean
  /** Its result changes with no write, because it reads the clock or a sequence. */
  readonly drifts: boolean
  /** It changes something that is not a table, such as a sequence. */
  readonly hasEffect: boolean
}

export interface Trigger {
  readonly name: string
  /** Its function. It is empty if it has a body of its own. */
  readonly call: string
  readonly on: readonly Change[]
  /** It fires only after a row has changed. */
  readonly followsRow: boolean
  /** The columns that it sets, if it is known to do nothing else. */
  readonly sets: readonly string[] | undefined
  /** What to report if it is not declared, where the usual advice does not fit. */
  readonly advice?: string
}

/** What a foreign key does to the rows that point at a parent that is deleted or gets another key. */
export type Action = 'cascade' | 'set null' | 'set default'

/** A foreign key. */
export interface Reference {
  readonly parent: string
  readonly child: string
  readonly to: readonly string[]
  readonly from: readonly string[]
  readonly onDelete: Action | undefined
  readonly onUpdate: Action | undefined
  /** Every row of the child has its parent. */
  readonly isValid: boolean
}

export interface Index {
  readonly columns: readonly string[]
  readonly kind: 'primary' | 'unique' | 'plain'
  /** Two rows can conflict on it and differ in these columns, as when it has only their beginnings. */
  readonly isLoose?: boolean
}

export type Fact =
  | {
      readonly kind: 'relation'
      readonly name: string
      readonly isView: boolean
      readonly isSequence: boolean
      readonly hasRowSecurity: boolean
      /** Undefined if they are not known. */
      readonly columns: readonly Column[] | undefined
      /** Its rows can have any other columns too, as documents do. */
      readonly isOpen?: boolean
      /** A write can change other rows than those that it names, as in a capped collection. */
      readonly isReadWhole?: boolean
      /** The server deletes its old rows by itself, every so many milliseconds. */
      readonly expiresEvery?: number | undefined
      /** A write to it takes effect at once, and stays after a failure or a rollback. */
      readonly lacksRollback?: boolean
    }
  /** Something to report when a cached run reads the table. */
  | { readonly kind: 'caveat'; readonly name: string; readonly message: string }
  | { readonly kind: 'index'; readonly name: string; readonly index: Index }
  | {
      readonly kind: 'parent'
      readonly name: string
      readonly parent: string
      readonly isPartition: boolean
    }
  /** A table or a function that is used through a view, a row policy, or a default or check. */
  | {
      readonly kind: 'uses'
      readonly name: string
      readonly through: 'view' | 'policy' | 'default'
      readonly table: string | null
      readonly call: string | null
    }
  | { readonly kind: 'rule'; readonly name: string }
  | { readonly kind: 'trigger'; readonly name: string; readonly trigger: Trigger }
  | { readonly kind: 'reference'; readonly name: string; readonly reference: Reference }
  | { readonly kind: 'routine'; readonly name: string; readonly routine: Routine }
  /** A function that a cast to this type calls. */
  | { readonly kind: 'type'; readonly name: string; readonly call: string }

/** The facts of one schema, or of several that are alike, as those of tenants are. */
export interface Part {
  readonly schemas: readonly string[]
  readonly facts: readonly Fact[]
  /** The other schemas whose names occur in the facts. */
  readonly mentions: readonly string[]
  /** It is the same for equal facts. */
  readonly id: string
}

/** What the catalog has that is not known yet. */
export interface News {
  /** Tells this database from all others, however it is reached. */
  readonly database: string
  /** The versions of the schemas that had to be read. It is null for one that is gone. */
  readonly versions: Readonly<Record<string, string | null>>
  readonly parts: readonly Part[]
}

/** For each schema that has been read, its version and its facts. */
export type KnownSchemas = ReadonlyMap<string, { readonly version: string; readonly part: Part }>
