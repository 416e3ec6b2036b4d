// The parts of the parser's trees that are read here. Its own types do not match what it gives.

export interface Ident {
  readonly value: string
  readonly quote_style?: string
}

export type ObjectName = readonly { readonly Identifier: Ident }[]

export interface Call {
  readonly name: ObjectName
  readonly args:
    | 'None'
    | {
        readonly Subquery?: QueryNode
        readonly List?: {
          readonly duplicate_treatment?: string
          readonly args: readonly { readonly Unnamed?: 'Wildcard' | { readonly Expr?: Expr } }[]
          readonly clauses: readonly object[]
        }
      }
  readonly over?: object
}

/** It has exactly one key, which may also be one that is not listed here. */
export interface Expr {
  readonly Identifier?: Ident
  readonly CompoundIdentifier?: readonly Ident[]
  readonly Value?: {
    readonly value: 'Null' | { readonly Placeholder?: string; readonly Boolean?: boolean }
  }
  readonly Nested?: Expr
  readonly BinaryOp?: { readonly left: Expr; readonly op: unknown; readonly right: Expr }
  readonly In?: {
    readonly expr: Expr
    readonly negated: boolean
    readonly target: { readonly List?: readonly Expr[] }
  }
  readonly Tuple?: readonly Expr[]
  readonly Function?: Call
  readonly Cast?: { readonly expr: Expr; readonly data_type: unknown }
  readonly Subquery?: QueryNode
  readonly Exists?: { readonly subquery: QueryNode }
}

export interface Alias {
  readonly name: Ident
  readonly columns: readonly unknown[]
}

export interface TableNode {
  readonly name: ObjectName
  readonly alias?: Alias
  readonly args?: unknown
  readonly partitions: readonly unknown[]
}

export interface Factor {
  readonly Table?: TableNode
  readonly Derived?: {
    readonly lateral: boolean
    readonly subquery: QueryNode
    readonly alias?: Alias
  }
  readonly NestedJoin?: { readonly table_with_joins: Joined; readonly alias?: Alias }
  readonly JsonTable?: { readonly json_expr: Expr; readonly alias?: Alias }
}

export type Constraint =
  'None' | 'Natural' | { readonly On?: Expr; readonly Using?: readonly ObjectName[] }

export interface Joined {
  readonly relation: Factor
  readonly joins: readonly {
    readonly relation: Factor
    readonly join_operator: Readonly<Record<string, Constraint>>
  }[]
}

export interface Item {
  readonly UnnamedExpr?: Expr
  readonly ExprWithAlias?: { readonly expr: Expr; readonly alias: Ident }
  readonly QualifiedWildcard?: readonly [{ readonly ObjectName: ObjectName }, unknown]
  readonly Wildcard?: unknown
}

export interface Select {
  readonly distinct?: unknown
  readonly projection: readonly Item[]
  readonly from: readonly Joined[]
  readonly selection?: Expr
  readonly group_by?: { readonly Expressions?: readonly [readonly Expr[], readonly unknown[]] }
  readonly having?: Expr
  readonly named_window?: readonly unknown[]
}

export interface Body {
  readonly Select?: Select
  readonly Query?: QueryNode
  readonly SetOperation?: { readonly left: Body; readonly right: Body }
  readonly Values?: { readonly rows: readonly { readonly content: readonly Expr[] }[] }
}

export interface QueryNode {
  readonly with?: {
    readonly recursive: boolean
    readonly cte_tables: readonly { readonly alias: Alias; readonly query: QueryNode }[]
  }
  readonly body: Body
  readonly order_by?: {
    readonly kind: { readonly Expressions?: readonly { readonly expr: Expr }[] }
  }
  readonly limit_clause?: {
    readonly LimitOffset?: { readonly limit?: Expr; readonly offset?: { readonly value: Expr } }
    readonly OffsetCommaLimit?: { readonly offset: Expr }
  }
  readonly fetch?: unknown
}

export interface Assignment {
  readonly target: { readonly ColumnName: ObjectName }
  readonly value: Expr
}

export interface Insert {
  readonly table: { readonly TableName: ObjectName }
  readonly columns: readonly ObjectName[]
  readonly source?: QueryNode
  readonly assignments: readonly Assignment[]
  readonly on?: { readonly DuplicateKeyUpdate: readonly Assignment[] }
  readonly insert_alias?: {
    readonly row_alias: ObjectName
    readonly col_aliases?: readonly Ident[]
  }
  readonly replace_into: boolean
  readonly returning?: readonly Item[]
}

export interface Update {
  readonly table: Joined
  readonly assignments: readonly Assignment[]
  readonly selection?: Expr
  readonly returning?: readonly Item[]
}

export interface Delete {
  readonly tables: readonly ObjectName[]
  readonly from: { readonly WithFromKeyword: readonly Joined[] }
  readonly using?: readonly Joined[]
  readonly selection?: Expr
  readonly returning?: readonly Item[]
}

export interface StatementNode {
  readonly Query?: QueryNode
  readonly Insert?: Insert
  readonly Update?: Update
  readonly Delete?: Delete
}

/** Thrown for a tree that may not say what the server makes of the text. */
export class Unsupported extends Error {}

/** MySQL ignores the case of all names but those of tables, and some servers of those too. */
export const nameOf = (ident: Ident | undefined) => ident?.value.toLowerCase() ?? ''

export const partsOf = (name: ObjectName) => name.map(({ Identifier }) => nameOf(Identifier))

export const lastName = (name: ObjectName) => nameOf(name.at(-1)?.Identifier)

/** These hold names that are not columns, or positions in the text. */
const SKIPPED = /^(?:name|collation|charset|data_type|span|\w+_token)$/

/** The objects directly inside a part of a tree. */
export function childrenOf(part: object): object[] {
  const children: object[] = []
  for (const key in part) {
    const child = (part as Record<string, unknown>)[key]
    if (typeof child === 'object' && child !== null && !SKIPPED.test(key)) children.push(child)
  }
  return children
}
