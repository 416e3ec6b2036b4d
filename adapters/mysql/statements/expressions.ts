import type { Expression, Query } from '../../../src/sql/statement.js'
import { AGGREGATES } from './functions.js'
import { bare, columnIn, isDefault, type Operands } from './operands.js'
import { type Call, childrenOf, type Expr, lastName, nameOf, type QueryNode } from './syntax.js'

export const NOTHING: Expression = { kind: 'other', parts: [] }

/** The first argument of these is a keyword. */
const TAKES_UNIT = /^(?:timestampadd|timestampdiff|get_format)$/

function argumentsOf({ args }: Call): (Expr | undefined)[] {
  const given = args === 'None' ? [] : (args.List?.args ?? [])
  return given.map(({ Unnamed }) => (typeof Unnamed === 'object' ? Unnamed.Expr : undefined))
}

export const onlyArgumentOf = (call: Call) => argumentsOf(call)[0]

/** The bare names in a part of a tree. With `isInnerOnly`, only those in its subqueries and windows. */
export function namesIn(
  part: unknown,
  isInnerOnly = false,
  names = new Set<string>(),
): Set<string> {
  if (typeof part !== 'object' || part === null) return names
  const { Identifier } = part as Expr
  if (Identifier) return isInnerOnly ? names : names.add(nameOf(Identifier))
  const isInner = 'body' in part || 'WindowSpec' in part
  for (const child of childrenOf(part)) namesIn(child, isInnerOnly && !isInner, names)
  return names
}

/** Converts the expressions of one SELECT. */
export class Expressions {
  hasAggregate = false
  /** What its window functions order their rows by. */
  readonly windows: Expression[] = []

  constructor(
    private readonly operands: Operands,
    private readonly queryOf: (node: QueryNode) => Query,
  ) {}

  of(given: Expr | undefined): Expression {
    const node = given && bare(given)
    if (!node || node.Value || isDefault(node)) return NOTHING
    if (node.Function) return this.#call(node.Function)
    if (node.Subquery) return { kind: 'query', query: this.queryOf(node.Subquery), use: 'value' }
    if (node.Exists) {
      const own = {
        kind: 'query',
        query: this.queryOf(node.Exists.subquery),
        use: 'exists',
      } as const
      return { kind: 'other', parts: [own] }
    }
    if (node.Cast) {
      const value = this.of(node.Cast.expr)
      const isJson = /"json"/i.test(JSON.stringify(node.Cast.data_type))
      return isJson && value.kind === 'list' ? value : { kind: 'other', parts: [value] }
    }
    return columnIn(node) ?? this.within(childrenOf(node))
  }

  /** Gathers the expressions in any part of a tree. */
  within(part: unknown): Expression {
    const parts: Expression[] = []
    const gather = (one: unknown): void => {
      if (typeof one !== 'object' || one === null || 'Value' in one) return
      if ('body' in one)
        parts.push({ kind: 'query', query: this.queryOf(one as QueryNode), use: 'all' })
      else if (OWN_KINDS.some((kind) => kind in one)) parts.push(this.of(one))
      else childrenOf(one).forEach(gather)
    }
    gather(part)
    return { kind: 'other', parts }
  }

  #call(call: Call): Expression {
    const { args, over } = call
    const name = lastName(call.name)
    const list = args === 'None' ? undefined : args.List
    const given = argumentsOf(call)
    // Anything else, such as `*` or a subquery with no parentheses of its own, is gathered as it is.
    const isPlain = list !== undefined && !given.includes(undefined)
    const parts = isPlain
      ? given.slice(TAKES_UNIT.test(name) ? 1 : 0).map((one) => this.of(one))
      : [this.within(args)]
    const isDistinct = list?.duplicate_treatment === 'Distinct'
    const clauses = list?.clauses ?? []
    this.hasAggregate ||= AGGREGATES.has(name) && !over
    if (isPlain && !over && !isDistinct && call.name.length === 1) {
      const json = this.#json(name, given as Expr[], parts, clauses)
      if (json) return json
    }
    const window = this.within(over)
    if (over) this.windows.push(window)
    return {
      kind: 'call',
      name,
      parts: [...parts, this.within(clauses), window],
      isWindow: over !== undefined,
      ignoresDuplicates: isDistinct || name === 'min' || name === 'max',
    }
  }

  /** Undefined unless it is known where the call's JSON has each argument. */
  #json(
    name: string,
    given: Expr[],
    parts: Expression[],
    clauses: readonly object[],
  ): Expression | undefined {
    const [first = NOTHING] = parts
    if (name === 'json_arrayagg' && clauses.every((one) => 'OrderBy' in one))
      return { kind: 'list', item: first, order: [this.within(clauses)] }
    if (clauses.length > 0) return undefined
    if (name === 'json_array') return { kind: 'object', fields: [...parts.entries()] }
    if ((name === 'coalesce' || name === 'ifnull') && first.kind === 'list' && given.length === 2) {
      const [, fallback] = parts
      const isEmpty = fallback?.kind === 'object' && fallback.fields.length === 0
      return isEmpty || this.operands.literal(given[1] as Expr) === '[]' ? first : undefined
    }
    if (name !== 'json_object') return undefined
    const keys = given.filter((_, at) => at % 2 === 0).map((one) => this.operands.literal(one))
    // Other letters depend on the character set of the result.
    const isKnown = (key: unknown): key is string => typeof key === 'string' && /^[ -~]*$/.test(key)
    if (!keys.every(isKnown) || new Set(keys).size < keys.length) return undefined
    return { kind: 'object', fields: keys.map((key, at) => [key, parts[2 * at + 1] ?? NOTHING]) }
  }
}

const OWN_KINDS = ['Identifier', 'CompoundIdentifier', 'Function', 'Exists']
