// Describes an aggregation pipeline as a query. A `find` is read as a pipeline too.
import type { Condition, Expression, Query } from '../../../src/sql/statement.js'
import { fieldsIn, fieldsOf, itemsOf, keyOf, recordOf } from '../values.js'
import { madeOf, type Shape, shapeOf, type Value, valueIn, wholeOf, withPath } from './documents.js'
import { computed, conditionsOf, type Context, equalityOf, noteDrift } from './filter.js'
import { projected, withAdded, without } from './projection.js'

/** Thrown for a pipeline that has to count for its whole collections. */
export class TooIntricate extends Error {}

// Each join can be copied into all that follow it.
const MAX_JOINS = 8

/** The names of the collections that some stages read besides their own, at any depth. */
export function collectionsIn(value: unknown): string[] {
  if (Array.isArray(value)) return value.flatMap(collectionsIn)
  return (fieldsIn(value) ?? []).flatMap(([name, inner]) => {
    if (name === '$match') return []
    if (!['$lookup', '$graphLookup', '$unionWith'].includes(name)) return collectionsIn(inner)
    const { from, coll = from } = typeof inner === 'string' ? { coll: inner } : recordOf(inner)
    const own = fieldsIn(coll) ? recordOf(coll).coll : coll
    return [...(typeof own === 'string' ? [own] : []), ...collectionsIn(inner)]
  })
}

export class Pipeline {
  shape: Shape
  readonly #source: string
  readonly #conditions: Condition[] = []
  readonly #order: Expression[] = []
  readonly #others: Expression[] = []
  #hasLimit = false
  /** A document that is not returned can matter to the result. */
  #skips = false
  /** Its results no longer stand for one stored document each. */
  #isGrouped = false
  /** Documents have been counted or combined, so a later filter does not say which of them matter. */
  #isCut = false

  constructor(
    private readonly collection: string,
    private readonly context: Context,
    private readonly outer?: Pipeline,
  ) {
    const { reads } = context.statement
    if (reads.length > MAX_JOINS) throw new TooIntricate()
    this.#source = `t${reads.push(collection)}`
    this.shape = shapeOf(this.#source)
  }

  /** How its documents are chosen. It has no outputs. */
  get query(): Query {
    return {
      sources: [{ name: this.#source, side: 0, table: this.collection, schema: undefined }],
      sides: [{ parent: 0, isFull: false }],
      conditions: this.#conditions,
      outputs: [],
      order: this.#order,
      groups: [],
      others: this.#others,
      isGrouped: this.#isGrouped,
      isDistinct: false,
      hasLimit: this.#hasLimit,
      offset: this.#skips,
    }
  }

  addAll(stages: unknown): this {
    for (const stage of itemsOf(stages))
      for (const [name, value] of fieldsOf(stage)) this.add(name, value)
    return this
  }

  add(stage: string, value: unknown): void {
    const { shape, context } = this
    switch (stage) {
      case '$match':
        return this.#filter(conditionsOf(value, shape, context))
      case '$sort':
        for (const [path, direction] of fieldsOf(value))
          this.#order.push(madeOf(valueIn(shape, path), computed(direction, shape, context)))
        return
      case '$skip':
        if (keyOf(value) !== 0) this.#skips = this.#isCut = true
        return
      case '$limit':
        this.#skips ||= this.#hasLimit
        this.#hasLimit = this.#isCut = true
        return
      case '$project':
        return void (this.shape = projected(shape, value, context))
      case '$set':
      case '$addFields':
        return void (this.shape = withAdded(shape, value, context))
      case '$unset':
        return void (this.shape = [value].flat().map(String).reduce(without, shape))
      case '$replaceRoot':
      case '$replaceWith':
        return void (this.shape = shapeOf(madeOf(computed(value, shape, context))))
      case '$group':
      case '$count':
      case '$bucket':
      case '$sortByCount':
        return this.#combine(computed(value, shape, context))
      case '$unwind':
        return this.#unwind(typeof value === 'string' ? { path: value } : recordOf(value))
      case '$lookup':
        return this.#lookUp(recordOf(value))
      case '$unionWith':
        return this.#unite(typeof value === 'string' ? { coll: value } : recordOf(value))
      case '$facet':
        return this.#facets(value)
      default:
        if (collectionsIn({ [stage]: value }).length > 0) throw new TooIntricate()
        noteDrift(context, stage)
        return this.#combine(wholeOf(shape), computed(value, shape, context))
    }
  }

  /** Makes every field decide, for an option such as `hint` that can choose documents by any. */
  chooseByAnyField(): void {
    this.#others.push(madeOf(wholeOf(this.shape)))
  }

  #filter(conditions: readonly Condition[]): void {
    // A collation comes from the outermost collection, and only the catalog knows that one's.
    const isDeep = this.outer?.outer !== undefined || !this.#joinsAreCertain
    for (const condition of conditions) {
      const equalities = condition.equalities.filter(([, to]) => !isDeep || !('kind' in to))
      if (this.#isCut) this.#others.push(condition.expression)
      else this.#conditions.push({ ...condition, equalities })
      this.#skips ||= this.#isCut
    }
  }

  get #joinsAreCertain(): boolean {
    return (this.outer ?? this).context.comparesStrings
  }

  #combine(...parts: Value[]): void {
    const all = madeOf(...parts)
    this.#others.push(all)
    this.shape = shapeOf(all)
    this.#isGrouped = this.#isCut = this.#skips = true
  }

  #unwind({ path: reference, includeArrayIndex }: Record<string, unknown>): void {
    const path = String(reference).slice(1)
    const value = valueIn(this.shape, path)
    const isJoined = value.kind === 'joined'
    // The number of items decides how often a document appears, if at all.
    const count = isJoined ? ({ kind: 'query', query: value.query, use: 'exists' } as const) : value
    this.#others.push(madeOf(count))
    this.#skips ||= this.#hasLimit
    this.#isGrouped = true
    this.shape = withPath(this.shape, path, isJoined ? { ...value, isList: false } : madeOf(value))
    if (typeof includeArrayIndex === 'string')
      this.shape = withPath(this.shape, includeArrayIndex, madeOf(count))
  }

  #inner(collection: unknown, bindings?: unknown): Pipeline {
    const { shape, context } = this
    if (typeof collection !== 'string') throw new TooIntricate()
    const variables = new Map(context.variables)
    for (const [name, value] of fieldsOf(bindings))
      variables.set(name, computed(value, shape, context))
    return new Pipeline(collection, { ...context, variables, comparesStrings: false }, this)
  }

  #lookUp(options: Record<string, unknown>): void {
    const { from, localField, foreignField, as, pipeline } = options
    const inner = this.#inner(from, options.let)
    if (typeof localField === 'string' && typeof foreignField === 'string') {
      const [own, other] = [valueIn(inner.shape, foreignField), valueIn(this.shape, localField)]
      inner.#filter([equalityOf(own, other)])
    }
    const { query, shape } = inner.addAll(pipeline)
    this.shape = withPath(this.shape, String(as), { kind: 'joined', query, shape, isList: true })
  }

  #unite({ coll, pipeline }: Record<string, unknown>): void {
    const { query, shape } = this.#inner(coll).addAll(pipeline)
    const outputs = [{ name: undefined, value: madeOf(wholeOf(shape)) }]
    this.#combine(wholeOf(this.shape), { kind: 'query', query: { ...query, outputs }, use: 'all' })
  }

  #facets(facets: unknown): void {
    const { shape } = this
    this.#isCut = true
    const results = fieldsOf(facets).map(([, stages]) => {
      this.shape = shape
      return wholeOf(this.addAll(stages).shape)
    })
    this.#combine(...results)
  }
}
