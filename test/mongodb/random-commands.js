// Random reads and writes over few values, so that they often meet. They are data, to be sent to
// other processes as Extended JSON.
import { BSON } from 'mongodb'
import { times } from '../support/wait.js'

const { Decimal128, Double, EJSON, Long } = BSON
const TABLES = ['users', 'posts', 'comments']
const IDS = 8
const WORDS = ['a', 'A', 'b', 'c', 'd', 'e']
const CASELESS = { locale: 'en', strength: 2 }

/** `ref` points at the next collection, and `list` is the only field that begins as an array. */
export async function fill(db) {
  await db.createCollection('users', { collation: CASELESS })
  for (const name of TABLES) {
    const collection = db.collection(name)
    await collection.createIndexes([
      { key: { ref: 1, n: 1 } },
      { key: { word: 1 } },
      { key: { list: 1 } },
      { key: { code: 1 }, unique: true, sparse: true },
    ])
    await collection.insertMany(
      times(IDS - 2, (at) => ({
        _id: at,
        code: at,
        ref: (at * 3) % 4,
        n: at % 3,
        word: WORDS[at],
        list: [at % 2, at % 3],
        body: { size: at % 2 },
        seen: 0,
      })),
    )
  }
  const pipeline = [{ $lookup: { from: 'users', localField: 'ref', foreignField: '_id', as: 'j' } }]
  await db.createCollection('feed', { viewOn: 'posts', pipeline: [{ $match: { n: 1 } }] })
  await db.createCollection('joined', { viewOn: 'users', pipeline, collation: CASELESS })
}

export const encode = (value) => EJSON.stringify(value, { relaxed: false })
export const decode = (text) => EJSON.parse(text, { relaxed: true })

/** A text that is the same for the same result. Lists that have no order are sorted. */
export function textOf(value, isOrdered = true) {
  if (Array.isArray(value)) {
    const items = value.map((one) => textOf(one, false))
    return `[${isOrdered ? items : items.sort()}]`
  }
  if (value?.constructor !== Object) return typeof value === 'string' ? `"${value}"` : `${value}`
  return `{${Object.keys(value)
    .sort()
    .map((name) => `${name}:${textOf(value[name], false)}`)}}`
}

export async function send(db, [name, method, ...args], session) {
  const last = { ...args.pop(), session }
  const result = await db.collection(name)[method](...args, last)
  return result?.toArray ? result.toArray() : result
}

export async function answerTo(db, read) {
  const result = await send(db, read)
  // Which spelling stands for values that are equal is the server's choice.
  return read[1] === 'distinct' ? String(result.length) : textOf(result, read[1] === 'find')
}

export function randomCommands(random) {
  const { pick, chance, below } = random
  const some = (make, most) => times(1 + below(most), make)
  const number = (limit) => {
    const value = below(limit)
    if (chance(0.9)) return value
    return pick([Long.fromNumber(value), new Double(value), Decimal128.fromString(`${value}`)])
  }
  const VALUES = {
    _id: () => number(IDS),
    code: () => number(IDS + 2),
    ref: () => (chance(0.05) ? null : number(5)),
    n: () => number(3),
    word: () => pick(WORDS),
    list: () => number(4),
    seen: () => below(3),
    'body.size': () => below(3),
  }
  const field = () => pick(['_id', '_id', 'code', 'ref', 'ref', ...Object.keys(VALUES)])
  const settable = () => pick(['seen', 'seen', ...Object.keys(VALUES).slice(1)])
  function stored(name) {
    const isList = name === 'list' || (['ref', 'word'].includes(name) && chance(0.01))
    return isList ? times(below(3), VALUES[name]) : VALUES[name]()
  }

  function condition(name = field()) {
    const value = VALUES[name]
    return pick([
      ...times(7, () => () => ({ [name]: value() })),
      () => ({ [name]: { $eq: value() } }),
      () => ({ [name]: { $in: some(value, 3) } }),
      () => ({ [name]: { $in: some(value, 3) } }),
      () => ({ [name]: { [pick(['$ne', '$gte', '$lt'])]: value() } }),
      () => ({ [name]: { $exists: chance(0.7) } }),
      () => ({ [pick(['$or', '$and', '$nor'])]: [condition(), condition()] }),
      () => ({ $expr: { $eq: [`$${name}`, `$${field()}`] } }),
      () => ({ word: { $regex: '^[ab]' } }),
    ])()
  }
  const filter = () => Object.assign({}, ...times(pick([0, 1, 1, 1, 2]), () => condition()))
  const order = () => ({
    ...(chance(0.6) && { [pick(['n', 'seen', 'code'])]: pick([1, -1]) }),
    _id: 1,
  })
  const collation = () => (chance(0.08) ? { collation: CASELESS } : {})
  const shown = (extra = []) => pick(['code', 'ref', 'n', 'word', 'seen', 'body.size', ...extra])
  const projection = (extra) =>
    pick([
      () => ({ [shown(extra)]: 1 }),
      () => ({ [shown()]: 1, code: 1, _id: pick([0, 1]) }),
      () => ({ [shown(extra)]: 0 }),
      () => ({ code: `$${shown(extra)}`, ref: 1 }),
      () => ({ _id: `$${shown()}`, n: 1 }),
    ])()

  function lookUp(depth) {
    const [localField, foreignField] = pick([
      ['ref', '_id'],
      ['ref', '_id'],
      ['_id', 'ref'],
      ['_id', 'ref'],
      ['list', '_id'],
      ['word', 'word'],
      ['code', 'code'],
    ])
    const base = { from: pick(TABLES), as: chance(0.2) ? 'ref' : 'j' }
    const pipeline = depth > 0 && chance(0.5) ? stages(depth - 1, 1) : []
    if (chance(0.7)) return { ...base, localField, foreignField, pipeline }
    const $match = { $expr: { $eq: [`$${foreignField}`, '$$own'] } }
    return { ...base, let: { own: `$${localField}` }, pipeline: [{ $match }, ...pipeline] }
  }
  const paging = () => [
    { $sort: order() },
    ...(chance(0.3) ? [{ $skip: 1 }] : []),
    { $limit: 1 + below(3) },
  ]
  const total = () => ({
    $group: { _id: null, sum: { $sum: `$${pick(['seen', 'body.size'])}` }, count: { $sum: 1 } },
  })

  /** Nothing is cut off after a stage that leaves the order open. */
  function stages(depth, most) {
    const all = [
      ...(chance(0.7) ? [{ $match: filter() }] : []),
      ...(chance(0.3) ? paging() : []),
      ...(chance(0.1) ? [{ $match: filter() }, ...paging()] : []),
    ]
    for (let n = below(most + 1); n > 0; n--) {
      const $lookup = lookUp(depth)
      const as = $lookup.as
      all.push(
        ...pick([
          () => [{ $lookup }],
          () => [{ $lookup }, { $project: { [`${as}.${shown()}`]: pick([0, 1]) } }],
          () => [
            { $lookup },
            { $unwind: { path: `$${as}`, preserveNullAndEmptyArrays: chance(0.5) } },
          ],
          () => [{ $lookup }, { $unwind: `$${as}` }, { $match: { [`${as}.n`]: below(3) } }],
          () => [{ $lookup }, { $match: { [`${as}.word`]: pick(WORDS) } }],
          () => [{ $lookup }, { $set: { size: { $size: `$${as}` } } }, { $unset: as }],
          () => [
            {
              $lookup: {
                ...$lookup,
                pipeline: [...$lookup.pipeline.slice(0, $lookup.let ? 1 : 0), { $sort: order() }],
              },
            },
            { $set: { [as]: { $first: `$${as}` } } },
          ],
          () => [{ $project: projection() }],
          () => [{ $set: { [pick(['code', 'ref'])]: `$${shown()}` } }],
          () => [{ $match: filter() }],
          () => [{ $unwind: '$list' }],
          () => [total()],
          () => [{ $count: 'n' }],
          () => [{ $unionWith: { coll: pick(TABLES), pipeline: [{ $match: filter() }] } }],
          () => [{ $facet: { all: [total()], some: [{ $match: filter() }] } }],
          () => [{ $replaceWith: { _id: '$n', code: '$ref' } }],
        ])(),
      )
    }
    return all
  }

  function read() {
    const name = chance(0.06) ? pick(['feed', 'joined']) : pick(TABLES)
    const options = TABLES.includes(name) ? collation() : {}
    const paged = () => ({
      sort: order(),
      ...(chance(0.4) && { limit: 1 + below(3) }),
      ...(chance(0.2) && { skip: 1 }),
      ...(chance(0.1) && { batchSize: 2 }),
    })
    const find = () => [
      name,
      'find',
      filter(),
      { ...options, ...paged(), ...(chance(0.6) && { projection: projection() }) },
    ]
    const aggregate = () => [name, 'aggregate', stages(1, 2), options]
    return pick([
      find,
      find,
      find,
      aggregate,
      aggregate,
      aggregate,
      aggregate,
      () => [name, 'findOne', filter(), { ...options, sort: order() }],
      () => [name, 'countDocuments', filter(), options],
      () => [name, 'distinct', pick(['ref', 'list']), filter(), options],
    ])()
  }

  function document(hasId = true) {
    const names = ['code', 'ref', 'n', 'word', 'list', 'seen'].filter(() => chance(0.9))
    const fields = Object.fromEntries(names.map((name) => [name, stored(name)]))
    return { ...(hasId && { _id: VALUES._id() }), ...fields, body: { size: below(3) } }
  }
  function update(name = settable()) {
    return pick([
      ...times(5, () => () => ({ $set: { [name]: stored(name) } })),
      () => ({ $set: { [name]: stored(name), seen: below(3) } }),
      () => ({ $inc: { [pick(['n', 'seen', 'ref'])]: 1 } }),
      () => ({ $unset: { [name]: '' } }),
      () => ({ $max: { n: below(4) } }),
      () => ({ [pick(['$push', '$pull', '$addToSet'])]: { list: number(4) } }),
      () => ({ $rename: { seen: 'n' } }),
      () => [{ $set: { [name]: `$${pick(['n', 'seen'])}` } }],
      () => [{ $replaceWith: { $mergeObjects: ['$$ROOT', { ref: '$seen' }] } }],
    ])()
  }
  function chosen() {
    const isUpsert = chance(0.15)
    const own = isUpsert
      ? { ...condition(), _id: below(IDS) }
      : chance(0.8)
        ? condition()
        : filter()
    return [own, { ...collation(), upsert: isUpsert }]
  }
  function operation() {
    const [own, options] = chosen()
    return pick([
      () => ({ insertOne: { document: document() } }),
      () => ({ updateOne: { filter: own, update: update(), ...options } }),
      () => ({ updateOne: { filter: { _id: below(IDS) }, update: { $set: { ref: below(5) } } } }),
      () => ({ replaceOne: { filter: own, replacement: document(false), ...options } }),
      () => ({ deleteOne: { filter: own } }),
    ])()
  }
  function write() {
    const name = pick(TABLES)
    const [own, options] = chosen()
    const returning = () => ({
      returnDocument: pick(['before', 'after']),
      ...(chance(0.3) && { projection: projection() }),
    })
    return pick([
      ...times(3, () => () => [name, 'insertOne', document(), {}]),
      () => [name, 'insertMany', some(() => document(), 4), { ordered: chance(0.5) }],
      ...times(4, () => () => [name, 'updateOne', own, update(), options]),
      () => [name, 'updateMany', own, update(), options],
      () => [name, 'replaceOne', own, document(false), options],
      () => [name, 'deleteOne', own, collation()],
      () => [name, 'deleteMany', { ...own, ...condition() }, collation()],
      () => [name, 'findOneAndUpdate', own, update(), { ...options, ...returning() }],
      () => [name, 'findOneAndUpdate', own, update(), { ...options, ...returning() }],
      () => [name, 'findOneAndReplace', own, document(false), { ...options, ...returning() }],
      () => [name, 'findOneAndDelete', own, {}],
      () => [name, 'bulkWrite', some(operation, 5), { ordered: chance(0.5) }],
      () =>
        chance(0.8)
          ? write()
          : [
              pick(TABLES),
              'aggregate',
              [{ $match: own }, { $unset: 'code' }, { $merge: name }],
              {},
            ],
    ])()
  }
  return { read, write }
}
