import { expect } from 'chai'
import { trackMongo } from 'herdless/mongodb'
import { tablesIn } from '../../dist/src/entry/sql-tags.js'
import { newCache } from '../support/caches.js'
import { describeEachDriver, newClient } from '../support/mongo.js'
import { warningsOf } from '../support/tracked.js'
import { rejection, times, until } from '../support/wait.js'
import { startTrackedMongo } from './tracked.js'

async function fill(db) {
  await db.collection('users').insertMany([
    { _id: 1, name: 'Ann', seen: 0 },
    { _id: 2, name: 'Bob', seen: 0 },
  ])
  const posts = db.collection('posts')
  await posts.createIndexes([
    { key: { slug: 1 }, unique: true },
    { key: { author: 1 } },
    { key: { tags: 1 } },
  ])
  await posts.insertMany([
    { _id: 1, slug: 'a', author: 1, title: 'A', tags: ['x', 'y'], meta: { views: 0 } },
    { _id: 2, slug: 'b', author: 2, title: 'B', tags: ['y'], meta: { views: 0 } },
  ])
}

const READS = {
  first: ({ posts }) => posts.findOne({ slug: 'a' }),
  absent: ({ posts }) => posts.findOne({ slug: 'c' }),
  "Ann's titles": ({ posts }) => posts.find({ author: 1 }).project({ title: 1, slug: 1 }),
  "Bob's count": ({ posts }) => posts.countDocuments({ author: 2 }),
  Ann: ({ users }) => users.findOne({ _id: 1 }, { projection: { name: 1 } }),
}
const POSTS = Object.keys(READS).slice(0, 4)

describeEachDriver('tracking', (driver, version) => {
  const start = (options) => startTrackedMongo(driver, { fill, ...options })
  const { Decimal128, Double, Long, ObjectId, UUID } = driver

  it('drops only the reads that a write changed', async () => {
    const { lostTo, cache } = await start()
    const WRITES = [
      [({ users }) => users.updateOne({ _id: 1 }, { $inc: { seen: 1 } }), []],
      [({ users }) => users.updateOne({ _id: 2 }, { $set: { name: 'Bo' } }), []],
      [
        ({ users }) => users.updateOne({ _id: 1 }, [{ $set: { name: { $toUpper: '$name' } } }]),
        ['Ann'],
      ],
      [({ users }) => users.updateOne({ _id: 1 }, { $set: { name: 'ANN' } }), []],
      [({ users }) => users.updateOne({ _id: 1 }, { $rename: { seen: 'name' } }), ['Ann']],
      [({ posts }) => posts.updateOne({ slug: 'a' }, { $inc: { 'meta.views': 1 } }), ['first']],
      [({ posts }) => posts.updateOne({ slug: 'b' }, { $set: { title: 'C' } }), []],
      [({ posts }) => posts.replaceOne({ _id: 2 }, { slug: 'b', author: 2 }), ["Bob's count"]],
      [({ posts }) => posts.insertOne({ slug: 'd', author: 1 }), ["Ann's titles"]],
      [({ posts }) => posts.deleteOne({ slug: 'none' }), []],
      [({ posts }) => posts.findOneAndDelete({ slug: 'd' }), ["Ann's titles"]],
      [
        ({ posts }) =>
          posts.updateOne({ slug: 'c' }, { $setOnInsert: { author: 2 } }, { upsert: true }),
        ['absent', "Bob's count"],
      ],
      [
        ({ posts }) =>
          posts.bulkWrite(
            [1, 2].map((_id) => ({
              updateOne: { filter: { _id }, update: { $set: { body: 'b' } } },
            })),
          ),
        ['first'],
      ],
      [({ posts }) => posts.createIndex({ author: 1 }), []],
      [
        ({ users }) => users.aggregate([{ $project: { slug: '$_id' } }, { $merge: 'posts' }]),
        POSTS,
      ],
      [({ posts }) => posts.aggregate([{ $out: { db: posts.dbName, coll: 'users' } }]), ['Ann']],
      [({ posts }) => posts.drop(), Object.keys(READS)],
    ]
    for (const [write, lost] of WRITES)
      expect(await lostTo(write, READS), `${write}`).to.deep.equal(lost)
    expect(warningsOf(cache)).to.deep.equal([])
  })

  it('takes numbers of all types for equal, and tells ids apart', async () => {
    const { lostTo } = await start()
    const [id, uuid] = [new ObjectId(), new UUID()]
    const by =
      (author) =>
      ({ posts }) =>
        posts.find({ author })
    const reads = {
      seven: by(7),
      long: by(Long.fromNumber(7)),
      text: by('7'),
      id: by(id),
      hex: by(id.toHexString()),
      uuid: by(uuid),
    }
    let slug = 0
    const lostToInsert = (author) =>
      lostTo(({ posts }) => posts.insertOne({ slug: slug++, author }), reads)
    expect(await lostToInsert(new Double(7))).to.deep.equal(['seven', 'long'])
    expect(await lostToInsert(7n)).to.deep.equal(['seven', 'long'])
    expect(await lostToInsert(new ObjectId(id.toHexString()))).to.deep.equal(['id'])
    expect(await lostToInsert(new UUID(uuid.toString()))).to.deep.equal(['uuid'])
    expect(await lostToInsert(null)).to.deep.equal([])
    expect(await lostToInsert(Decimal128.fromString('7.0'))).to.deep.equal(Object.keys(reads))
  })

  it('knows that a document with an array meets an equality with each of its items', async () => {
    const { lostTo } = await start()
    const reads = { tagged: ({ posts }) => posts.countDocuments({ tags: 'x', title: 'Z' }) }
    const write = ({ posts }) => posts.updateMany({ tags: 'y' }, { $set: { title: 'Z' } })
    expect(await lostTo(write, reads)).to.deep.equal(['tagged'])
  })

  for (const authors of [[2, 3], []]) {
    it(`notices the first array in an indexed field, of ${authors.length} items`, async () => {
      const { lostTo } = await start()
      const share =
        (author) =>
        ({ posts }) =>
          posts.updateOne({ _id: 2 }, { $set: { author } })
      expect(await lostTo(share(authors), READS)).to.deep.equal(POSTS)
      expect(await lostTo(share([2, 4]), READS)).to.deep.equal(["Ann's titles", "Bob's count"])
      const reads = { titled: ({ posts }) => posts.countDocuments({ author: 4, title: 'Z' }) }
      const write = ({ posts }) => posts.updateMany({ author: 2 }, { $set: { title: 'Z' } })
      expect(await lostTo(write, reads)).to.deep.equal(['titled'])
    })
  }

  it('does not take the new document that a replacement returns for the old one', async () => {
    const { lostTo } = await start()
    const options = { returnDocument: 'after', projection: { author: 1 } }
    const move = ({ posts }) =>
      posts.findOneAndReplace({ slug: 'b' }, { slug: 'b', author: 3 }, options)
    expect(await lostTo(move, READS)).to.include("Bob's count")
  })

  it('does not compare strings under a collation', async () => {
    const collation = { locale: 'en', strength: 2 }
    const { lostTo, db } = await start()
    await db.createCollection('names', { collation })
    const reads = {
      command: ({ posts }) => posts.findOne({ slug: 'C' }, { collation }),
      collection: ({ names }) => names.findOne({ _id: 'C' }),
    }
    expect(await lostTo(({ posts }) => posts.insertOne({ slug: 'c' }), reads)).to.deep.equal([
      'command',
    ])
    expect(await lostTo(({ names }) => names.insertOne({ _id: 'c' }), reads)).to.deep.equal([
      'collection',
    ])
    const remove = ({ posts }) => posts.deleteOne({ slug: 'A' }, { collation })
    expect(await lostTo(remove, READS)).to.include('first')
  })

  it('follows lookups, unions, graphs and views', async () => {
    const { lostTo, db } = await start()
    const $lookup = { from: 'users', localField: 'author', foreignField: '_id', as: 'by' }
    await db.createCollection('feed', { viewOn: 'posts', pipeline: [{ $lookup }] })
    const $graphLookup = {
      from: 'users',
      startWith: '$author',
      connectFromField: 'boss',
      connectToField: '_id',
      as: 'all',
    }
    const reads = {
      lookup: ({ posts }) =>
        posts.aggregate([
          { $match: { slug: 'a' } },
          { $lookup },
          { $unwind: '$by' },
          { $project: { author: 1, 'by.name': 1 } },
        ]),
      union: ({ posts }) =>
        posts.aggregate([{ $unionWith: { coll: 'users', pipeline: [{ $match: { _id: 2 } }] } }]),
      graph: ({ posts }) => posts.aggregate([{ $graphLookup }]),
      view: ({ feed }) => feed.find(),
    }
    const set =
      (_id, $set) =>
      ({ users }) =>
        users.updateOne({ _id }, { $set })
    expect(await lostTo(set(1, { seen: 1 }), reads)).to.deep.equal(['graph', 'view'])
    expect(await lostTo(set(1, { name: 'A' }), reads)).to.deep.equal(['lookup', 'graph', 'view'])
    expect(await lostTo(set(2, { name: 'B' }), reads)).to.deep.equal(['union', 'graph', 'view'])
  })

  it('tags a cursor for the rows of its later batches, and refuses one that is older than a write', async () => {
    const { lostTo, refusalOf, db } = await start()
    const open = ({ posts }) => posts.find({}, { batchSize: 1 })
    const retitle = ({ posts }) =>
      posts.updateOne({ _id: 2 }, { $set: { title: `${Math.random()}` } })
    expect(await lostTo(retitle, { all: open })).to.deep.equal(['all'])
    const posts = db.collection('posts')
    const cursor = open({ posts })
    await cursor.next()
    await retitle({ posts })
    expect(await refusalOf(() => cursor.next())).to.equal('old-snapshot')
    await cursor.close()
  })

  it('invalidates what a write changed before it failed', async () => {
    const { lostTo, database } = await start()
    const failing = (write) => (collections) => rejection(write(collections))
    const partly = ({ posts }) => posts.insertMany([{ slug: 'c' }, { slug: 'a' }])
    expect(await lostTo(failing(partly), READS)).to.include('absent')
    const many = ({ posts }) => posts.updateMany({}, { $set: { slug: 'same' } })
    expect(await lostTo(failing(many), READS)).to.include('first')
    await database.failNext(1, {
      failCommands: ['update'],
      writeConcernError: { code: 64, errmsg: 'slow' },
    })
    const rename = ({ users }) => users.updateOne({ _id: 1 }, { $set: { name: 'A' } })
    expect(await lostTo(failing(rename), READS)).to.deep.equal(['Ann'])
  })

  it('widens for a bulk of many documents, and still stores its reads', async () => {
    const { lostTo } = await start()
    const insert = ({ posts }) =>
      posts.insertMany(times(600, (at) => ({ slug: `s${at}`, author: 9 })))
    expect(await lostTo(insert, READS)).to.deep.equal(['absent', "Ann's titles", "Bob's count"])
    const update = (at) => ({
      updateOne: { filter: { slug: `s${at}` }, update: { $set: { title: 't' } } },
    })
    const reads = { ...READS, many: ({ posts }) => posts.find({ author: 9 }) }
    expect(await lostTo(({ posts }) => posts.bulkWrite(times(600, update)), reads)).to.deep.equal([
      ...POSTS,
      'many',
    ])
  })

  it("follows a client's bulk write over several collections", async () => {
    const { lostTo, client, database } = await start()
    const write = () =>
      client.bulkWrite([
        { namespace: `${database.name}.posts`, name: 'insertOne', document: { slug: 'c' } },
        {
          namespace: `${database.name}.users`,
          name: 'updateOne',
          filter: { _id: 1 },
          update: { $set: { name: 'A' } },
        },
      ])
    expect(await lostTo(write, READS)).to.deep.equal(['absent', 'Ann'])
  })

  it('knows that an insert into a capped collection removes other documents', async () => {
    const { lostTo, db } = await start()
    await (
      await db.createCollection('log', { capped: true, size: 4096, max: 1 })
    ).insertOne({ _id: 1 })
    const reads = { oldest: ({ log }) => log.findOne({ _id: 1 }) }
    expect(await lostTo(({ log }) => log.insertOne({ _id: 2 }), reads)).to.deep.equal(['oldest'])
  })

  it('follows a collection from before its first document', async () => {
    const { lostTo } = await start()
    const reads = { ...READS, none: ({ fresh }) => fresh.find() }
    expect(await lostTo(({ fresh }) => fresh.insertOne({}), reads)).to.deep.equal(['none'])
  })

  it('keeps what it read under a TTL index for a minute, and says so', async () => {
    const { cache, db } = await start()
    await db.collection('users').createIndex({ at: 1 }, { expireAfterSeconds: 5 })
    const load = (name) =>
      cache.getOrSet(name, () => db.collection(name).countDocuments(), { ttl: '1h' })
    for (const name of ['users', 'posts']) await load(name)
    await cache.advance(59_000)
    expect(await cache.get('users')).to.equal(2)
    await cache.advance(2000)
    expect([await cache.get('users'), await cache.get('posts')]).to.deep.equal([undefined, 2])
    expect(warningsOf(cache).join()).to.match(/expired documents of users.*at most 60 s/)
  })

  it('drops the readers of a collection when it gets a TTL index, and only then', async () => {
    const { lostTo, db } = await start()
    const expire = ({ posts }) => posts.createIndex({ at: 1 }, { expireAfterSeconds: 5 })
    expect(await lostTo(expire, READS)).to.deep.equal(POSTS)
    expect(await lostTo(expire, READS)).to.deep.equal([])
    expect(await lostTo(({ users }) => users.createIndex({ seen: 1 }), READS)).to.deep.equal([])
    const index = { name: 'seen_1', expireAfterSeconds: 5 }
    expect(await lostTo(() => db.command({ collMod: 'users', index }), READS)).to.include('Ann')
  })

  it('drops what was read of the catalog and of statistics when they change', async () => {
    const { lostTo, db } = await start()
    const reads = {
      collections: () => db.listCollections(),
      paged: () => db.listCollections({}, { batchSize: 1 }),
      indexes: ({ posts }) => posts.indexes({ batchSize: 1 }),
      databases: () => db.admin().listDatabases(),
      stats: () => db.stats(),
      size: () => db.command({ collStats: 'posts' }),
      plan: ({ posts }) => posts.find({ title: 'A' }).explain(),
    }
    const CHANGES = [
      () => db.createCollection('made'),
      ({ implied }) => implied.insertOne({}),
      ({ made }) => made.rename('renamed'),
      ({ renamed }) => renamed.drop(),
      ({ posts }) => posts.createIndex({ title: 1 }),
      ({ posts }) => posts.dropIndex('title_1'),
      ({ posts }) => posts.insertOne({ slug: 'c' }),
      () => db.dropDatabase(),
    ]
    for (const change of CHANGES)
      expect(await lostTo(change, reads), `${change}`).to.deep.equal(Object.keys(reads))
  })

  it('drops the fallback for a failed read when an index is made', async () => {
    const { lostTo } = await start()
    const search = ({ posts }) => rejection(posts.findOne({ $text: { $search: 'x' } }))
    const index = ({ posts }) => posts.createIndex({ title: 'text' })
    expect(await lostTo(index, { ...READS, search })).to.deep.equal(['search'])
  })

  it('does not store what a cursor had fetched before the run, unless it knows its tags', async () => {
    const { refusalOf, lostTo, db } = await start()
    async function opened(filter, options) {
      const cursor = db.collection('posts').find(filter, options)
      await cursor.hasNext()
      return cursor
    }
    for (const filter of [{}, { slug: 'none' }]) {
      const cursor = await opened(filter)
      expect(await refusalOf(() => cursor.toArray())).to.equal('untracked-read')
    }
    const cursor = await opened({}, { batchSize: 1 })
    const retitle = ({ posts }) => posts.updateOne({ _id: 1 }, { $set: { title: 'Z' } })
    expect(await lostTo(retitle, { first: () => cursor.next() })).to.deep.equal(['first'])
    await cursor.close()
    expect(await refusalOf(({ posts }) => posts.find().stream().toArray())).to.equal(undefined)
  })

  it("runs none of the app's code, and widens for the values that come from it", async () => {
    const { lostTo, database, db } = await start()
    let calls = 0
    const computed = (value) => ({ toBSON: () => (calls++, value) })
    const withGetter = (name, value) =>
      Object.defineProperty({}, name, { enumerable: true, get: () => (calls++, value) })
    const insert = (make) => (posts, slug) => posts.insertOne(Object.assign(make(), { slug }))
    const WRITES = [
      insert(() => ({ author: computed(2) })),
      insert(() => ({ author: computed([2]) })),
      insert(() => withGetter('author', 2)),
      (posts, slug) => posts.insertOne(computed({ slug, author: 2 })),
      (posts) => posts.updateOne({ _id: 1 }, { $set: { author: computed(2), n: Math.random() } }),
      (posts) => posts.updateOne({ _id: 1 }, { $set: computed({ author: 2, n: Math.random() }) }),
      (posts) =>
        posts.deleteOne(
          new Proxy({ author: 2 }, { get: (it, key) => ((calls += key === 'author'), it[key]) }),
        ),
    ]
    for (const [at, write] of WRITES.entries()) {
      calls = 0
      await write(database.plain.collection('other'), `s${at}`)
      const untracked = calls
      const lost = await lostTo(() => ((calls = 0), write(db.collection('posts'), `s${at}`)), READS)
      expect(calls, `write ${at}`).to.equal(untracked)
      expect(lost, `write ${at}`).to.include("Bob's count").and.not.include('Ann')
    }
    calls = 0
    const reads = {
      filter: ({ posts }) => posts.find({ author: computed(7) }),
      match: ({ posts }) => posts.aggregate([{ $match: withGetter('author', 7) }]),
      stage: ({ posts }) => posts.aggregate([computed({ $unionWith: 'users' }), { $limit: 99 }]),
    }
    expect(await lostTo(({ users }) => users.insertOne({}), reads)).to.deep.equal(['stage'])
    expect(calls).to.equal(3)
    const add = ({ posts }) => posts.insertOne({ slug: 'new', author: 7 })
    expect(await lostTo(add, reads)).to.deep.equal(Object.keys(reads))
  })

  it('takes no odd read for a write, and keeps an odd write within its collection', async () => {
    const { lostTo, db, cache } = await start()
    const inline = { map: 'function () {}', reduce: 'function () {}', out: { inline: 1 } }
    const ODD = [
      [({ posts }) => posts.findOne({ $or: 'x' }), []],
      [({ other }) => other.findOne({ $and: [1] }), []],
      [({ posts }) => posts.countDocuments({ $nor: 'x' }), []],
      [({ posts }) => posts.distinct('slug', { $or: 'x' }), []],
      [({ posts }) => posts.aggregate([{ $lookup: 5 }]).toArray(), []],
      [({ posts }) => posts.aggregate(['x']).toArray(), []],
      [({ posts }) => posts.createIndex({ n: 1 }).then(() => posts.findOne({ $where: '(' })), []],
      [() => db.command({ validate: 'posts' }), []],
      [() => db.command({ mapReduce: 'posts', ...inline }), []],
      [() => db.command({ noSuchCommand: 1 }), []],
      [({ other }) => other.deleteOne({ $or: 'x' }), []],
      [({ other }) => other.deleteMany({}), []],
      [({ posts }) => posts.updateOne({ $or: 'x' }, { $set: { n: 1 } }), POSTS],
      [({ posts }) => posts.findOneAndDelete({ $or: 'x' }), POSTS],
      [() => db.command({ mapReduce: 'posts', ...inline, out: { merge: 'users' } }), ['Ann']],
    ]
    for (const [send, lost] of ODD) {
      const tried = (collections) => send(collections).catch(() => {})
      expect(await lostTo(tried, READS), `${send}`).to.deep.equal(lost)
    }
    const reads = { reduced: () => db.command({ mapReduce: 'posts', ...inline }) }
    expect(await lostTo(({ posts }) => posts.insertOne({}), reads)).to.deep.equal(['reduced'])
    expect(warningsOf(cache).join()).not.to.match(/SQL|table|unknown form/)
  })

  it('invalidates again when the server is done with a write that it does not answer', async () => {
    const { cache, db } = await start({ clientOptions: { maxPoolSize: 1 } })
    const users = db.collection('users')
    await users.findOne()
    let invalidations = 0
    cache.on('cache.invalidate', () => invalidations++)
    await users.updateOne({ _id: 1 }, { $set: { name: 'A' } }, { writeConcern: { w: 0 } })
    await until(() => invalidations === 1)
    await users.findOne()
    await until(() => invalidations === 2)
    await cache.advance(600_000)
    expect(invalidations).to.equal(2)
  })

  it('reports a read of the clock, a lagging read and a command that it does not know', async () => {
    const { cache, refusalOf, lostTo, db } = await start()
    await refusalOf(({ posts }) => posts.find({ $expr: { $lt: ['$at', '$$NOW'] } }))
    await db.collection('users').insertOne({}, { writeConcern: { w: 1 } })
    await refusalOf(({ posts }) => posts.find({}, { readConcern: 'majority' }))
    expect(await lostTo(() => db.command({ planCacheClear: 'posts' }), READS)).to.deep.equal(
      Object.keys(READS),
    )
    expect(warningsOf(cache).join('\n')).to.match(
      /\$\$NOW.*\n.*majority.*replicaLag.*\n.*the command planCacheClear/,
    )
    expect(warningsOf(cache).join()).not.to.match(/SQL|table|NOW\(/)
  })

  it('leaves out ignored collections, and takes tags by hand', async () => {
    const { lostTo, cache } = await start({ ignore: ['users'] })
    expect(await lostTo(({ users }) => users.deleteMany({}), READS)).to.deep.equal([])
    expect(await lostTo(() => cache.invalidate({ tags: ['mongo:posts'] }), READS)).to.deep.equal(
      POSTS,
    )
  })

  it('says what an entry depends on', async () => {
    const { cache, run } = await start()
    const made = []
    const { sql } = cache.engine
    sql.ran = (_, entry) => made.push(entry)
    await cache.getOrSet('count', () => run(READS["Bob's count"]))
    expect(tablesIn(made[0].tags)).to.deep.equal([
      { table: 'posts', rows: undefined, where: ['author = 2'] },
    ])
  })

  it('tracks every client if it is given the module, and stops when it is closed', async () => {
    const { database, lostTo, cache } = await start()
    const users = newClient(database.url, {}, driver).db().collection('users')
    const rename = () => users.updateOne({ _id: 1 }, { $set: { name: `${Math.random()}` } })
    expect(await lostTo(rename, READS)).to.deep.equal([])
    const tracker = await trackMongo(cache, driver)
    expect(await lostTo(rename, READS)).to.deep.equal(['Ann'])
    await tracker.close()
    expect(await lostTo(rename, READS)).to.deep.equal([])
  })

  if (version === 7)
    it('refuses what is no driver, an old one, and an option that it lacks', async () => {
      const messageOf = async (...args) =>
        (await rejection(trackMongo(newCache(), ...args))).message
      expect(await messageOf('mongodb://user:secret@host'))
        .to.match(/needs the mongodb module/)
        .and.not.match(/secret/)
      expect(await messageOf({ MongoClient: class {}, ClientSession: class {} })).to.match(
        /6\.10 or later/,
      )
      expect(await messageOf(driver, { triggers: {} })).to.match(/triggers/)
    })

  describe('a transaction', () => {
    const rename = (db, session, name = 'A') =>
      db.collection('users').updateOne({ _id: 1 }, { $set: { name } }, { session })
    const name = (db, session) =>
      db
        .collection('users')
        .findOne({ _id: 1 }, { session })
        .then((one) => one.name)

    it('invalidates when it commits, and not before or if it aborts', async () => {
      const { lostTo, client, db } = await start()
      await client.withSession(async (session) => {
        session.startTransaction()
        await rename(db, session)
        expect(
          await lostTo(() => session.commitTransaction(), { first: READS.first }),
        ).to.deep.equal([])
        const aborted = async () => {
          session.startTransaction()
          await rename(db, session, 'B')
          await session.abortTransaction()
        }
        expect(await lostTo(aborted, READS)).to.deep.equal([])
        expect(
          await lostTo(() => session.withTransaction(() => rename(db, session, 'C')), READS),
        ).to.deep.equal(['Ann'])
      })
    })

    it('reads its own writes through values, and shares none of them', async () => {
      const { cache, client, db } = await start()
      const value = (session) => cache.getOrSet('name', () => name(db, session))
      expect(await value()).to.equal('Ann')
      await client.withSession(async (session) => {
        session.startTransaction()
        await rename(db, session)
        expect([await value(session), await value()]).to.deep.equal(['A', 'Ann'])
      })
      expect(cache.engine.sql.hasUncommitted).to.equal(false)
      expect(await value()).to.equal('Ann')
    })

    it('is followed through the retries of its commands and of its commit', async () => {
      const { lostTo, client, db, database, cache } = await start()
      const transact = (to) => () =>
        client.withSession((session) => session.withTransaction(() => rename(db, session, to)))
      await database.failNext(1, { failCommands: ['update'], errorCode: 112 })
      expect(await lostTo(transact('A'), READS)).to.deep.equal(['Ann'])
      await database.failNext(1, { failCommands: ['commitTransaction'], closeConnection: true })
      expect(await lostTo(transact('B'), READS)).to.deep.equal(['Ann'])
      expect([await name(db), cache.engine.sql.hasUncommitted]).to.deep.equal(['B', false])
    })

    it('covers every database that it wrote', async () => {
      const { lostTo, client, db, database } = await start()
      const other = client.db(`${database.name}b`)
      await other.collection('notes').insertOne({ _id: 1 })
      const reads = { ...READS, note: () => other.collection('notes').findOne({ _id: 1 }) }
      const both = (session) =>
        session.withTransaction(async () => {
          await rename(db, session)
          await other.collection('notes').deleteOne({ _id: 1 }, { session })
        })
      expect(await lostTo(() => client.withSession(both), reads)).to.deep.equal(['Ann', 'note'])
    })

    it('does not store what it read through a snapshot that is older than a write', async () => {
      const { refusalOf, client, db } = await start()
      for (const snapshot of [false, true])
        await client.withSession({ snapshot }, async (session) => {
          if (!snapshot) session.startTransaction()
          await name(db, session)
          await rename(db, undefined, `${snapshot}`)
          expect(await refusalOf(() => name(db, session))).to.equal('old-snapshot')
        })
    })
  })
})
