// Reads a database's collections, views and indexes.
import { isRecord } from '../../src/options/check.js'
import type { Column, Fact, KnownSchemas, News } from '../../src/sql/catalog/facts.js'
import { digest } from '../../src/sql/values.js'
import { DRIFTING } from './commands/filter.js'
import { collectionsIn } from './commands/pipeline.js'
import { COLLATED, SCALAR } from './values.js'

export type Ask = (command: object) => Promise<unknown>

interface Collection {
  readonly name: string
  readonly type: string
  readonly options?: {
    readonly viewOn?: string
    readonly pipeline?: unknown
    readonly collation?: unknown
    readonly capped?: boolean
    readonly expireAfterSeconds?: number
  }
}

interface Index {
  readonly name: string
  readonly key: Readonly<Record<string, unknown>>
  readonly unique?: boolean
  readonly collation?: unknown
  readonly partialFilterExpression?: unknown
  readonly expireAfterSeconds?: number
}

/** How often the server looks for expired documents, by default. */
const TTL_MONITOR_MS = 60_000
/** Each index takes a command to examine. The collections past this many are read whole. */
const MAX_EXAMINED = 500

const ROUTINES = DRIFTING.map((name): Fact => {
  const flags = { takesRow: false, isAggregate: false, returnsSet: false, hasEffect: false }
  return { kind: 'routine', name, routine: { ...flags, reach: 0, drifts: true } }
})

const listIn = <Item>(reply: unknown) =>
  (reply as { cursor: { firstBatch: Item[] } }).cursor.firstBatch

/** The server may refuse a question about one collection, such as one that was dropped meanwhile. */
function refused(error: unknown): undefined {
  if ((error as Error).name !== 'MongoServerError') throw error
}

/** The index scans in a plan, which on a sharded cluster has one for each shard. */
function scansIn(plan: unknown): Record<string, unknown>[] {
  if (typeof plan !== 'object' || plan === null) return []
  return isRecord(plan) && 'isMultiKey' in plan ? [plan] : Object.values(plan).flatMap(scansIn)
}

/** The top-level fields of an index that no document has an array in. Only a query plan tells that. */
async function scalarsIn(ask: Ask, collection: string, index: Index): Promise<string[]> {
  const { name, key, partialFilterExpression } = index
  const names = Object.keys(key).filter((one) => one !== '_id' && !/[.$]/.test(one))
  const isOrdinary = Object.values(key).every((one) => typeof one === 'number')
  if (names.length === 0 || !isOrdinary || partialFilterExpression) return []
  const explain = { explain: { find: collection, hint: name }, verbosity: 'queryPlanner' }
  const scans = scansIn(await ask(explain).catch(refused))
  const isScalar = (field: string, { isMultiKey, multiKeyPaths }: Record<string, unknown>) =>
    !isMultiKey || (multiKeyPaths as Record<string, unknown[]> | undefined)?.[field]?.length === 0
  return names.filter((field) => scans.length > 0 && scans.every((scan) => isScalar(field, scan)))
}

const relationOf = (name: string) =>
  ({
    kind: 'relation',
    name,
    isView: false,
    isSequence: false,
    hasRowSecurity: false,
    isOpen: true,
    columns: [],
  }) as const

function viewFacts({ name, options: { viewOn = '', pipeline } = {} }: Collection): Fact[] {
  const uses = (table: string | null, call: string | null): Fact => ({
    kind: 'uses',
    name,
    through: 'view',
    table,
    call,
  })
  const text = JSON.stringify(pipeline ?? [])
  return [
    { ...relationOf(name), isView: true },
    ...[viewOn, ...collectionsIn(pipeline)].map((table) => uses(table, null)),
    ...DRIFTING.filter((one) => text.includes(`"${one}"`)).map((call) => uses(null, call)),
  ]
}

async function collectionFacts(
  ask: Ask,
  collection: Collection,
  isExamined: boolean,
): Promise<Fact[]> {
  const { name, type: kind, options = {} } = collection
  const reply = await ask({ listIndexes: name }).catch(refused)
  const indexes = reply ? listIn<Index>(reply) : []
  const expires = [options, ...indexes].some((one) => one.expireAfterSeconds !== undefined)
  const relation = { ...relationOf(name), expiresEvery: expires ? TTL_MONITOR_MS : undefined }
  if (!reply || !isExamined || kind !== 'collection' || options.capped)
    return [{ ...relation, isReadWhole: true }]

  const scalars = new Set(['_id'])
  for (const index of indexes) for (const one of await scalarsIn(ask, name, index)) scalars.add(one)
  const type = options.collation ? COLLATED : SCALAR
  const columns = [...scalars].sort().map((one): Column => {
    const isId = one === '_id'
    return { name: one, type, isNullable: !isId, hasDefault: isId, generated: undefined }
  })
  const indexFact = ({ key, unique, collation, partialFilterExpression }: Index): Fact => {
    const fields = Object.keys(key)
    // Values that the index keeps apart may be equal under the collection's own collation.
    const isOwn =
      !options.collation || JSON.stringify(collation) === JSON.stringify(options.collation)
    const isUnique = unique && isOwn && !partialFilterExpression
    const kind = fields.join() === '_id' ? 'primary' : isUnique ? 'unique' : 'plain'
    return { kind: 'index', name, index: { columns: fields, kind } }
  }
  return [{ ...relation, columns }, ...indexes.map(indexFact)]
}

/** It asks one question at a time, so that it takes only one connection of the app's pool. */
export async function readCatalog(
  ask: Ask,
  schema: string,
  known: KnownSchemas,
): Promise<Omit<News, 'database'>> {
  const collections = listIn<Collection>(await ask({ listCollections: 1 }))
  collections.sort((a, b) => (a.name < b.name ? -1 : 1))
  const facts = [...ROUTINES]
  for (const [at, one] of collections.entries())
    facts.push(
      ...(one.type === 'view'
        ? viewFacts(one)
        : await collectionFacts(ask, one, at < MAX_EXAMINED)),
    )
  const id = digest(JSON.stringify(facts))
  if (known.get(schema)?.version === id) return { versions: {}, parts: [] }
  return { versions: { [schema]: id }, parts: [{ schemas: [schema], facts, mentions: [], id }] }
}
