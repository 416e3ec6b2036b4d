import { randomUUID } from 'node:crypto'
import { expect } from 'chai'
import express from 'express'
import { httpCache } from 'herdless/express'
import { trackMongo } from 'herdless/mongodb'
import mongoose8 from 'mongoose'
import mongoose9 from 'mongoose9'
import { clientFor } from '../support/app.js'
import { newCache } from '../support/caches.js'
import { later } from '../support/cleanup.js'
import { listen } from '../support/frameworks.js'
import { DRIVERS, newMongoDatabase } from '../support/mongo.js'
import { describeWith } from '../support/process.js'
import { warningsOf } from '../support/tracked.js'
import { times } from '../support/wait.js'
import { warm } from '../support/warm.js'
import { probesOf } from './tracked.js'

async function start(mongoose, given = mongoose) {
  const cache = newCache()
  const { url } = await newMongoDatabase()
  await trackMongo(cache, given)
  const connection = mongoose.createConnection(url, { maxPoolSize: 2 })
  later(() => connection.close())
  const { Schema } = mongoose
  const User = connection.model('User', new Schema({ name: String, seen: Date }))
  const Post = connection.model(
    'Post',
    new Schema(
      {
        slug: { type: String, unique: true },
        author: { type: Schema.ObjectId, ref: 'User', index: true },
        tags: { type: [String], index: true },
        notes: [{ text: String }],
        counts: { type: Map, of: Number },
      },
      { timestamps: true },
    ),
  )
  await Promise.all([User.init(), Post.init()])
  const [ann, bob] = await User.create([{ name: 'Ann' }, { name: 'Bob' }])
  const [first] = await Post.create([
    { slug: 'a', author: ann },
    { slug: 'b', author: bob },
  ])
  return { cache, connection, User, Post, ann, bob, first, ...probesOf(cache) }
}

for (const [version, mongoose] of Object.entries({ 8: mongoose8, 9: mongoose9 }))
  describeWith('mongod')(`Mongoose ${version}`, () => {
    it('has its reads dropped only by the writes that change them', async () => {
      const { cache, connection, User, Post, ann, bob, first, lostTo } = await start(mongoose)
      const reads = {
        page: () => Post.findOne({ slug: 'a' }).populate('author', 'name'),
        "Bob's": () => Post.find({ author: bob.id }).select('slug').sort('-createdAt').lean(),
        'tagged x': () => Post.countDocuments({ tags: 'x' }),
        streamed: async () => {
          for await (const one of User.find().select('name').cursor({ batchSize: 1 })) void one
        },
      }
      const WRITES = [
        [() => ann.set({ seen: new Date() }).save(), []],
        [() => ann.set({ name: 'A' }).save(), ['page', 'streamed']],
        [() => User.findByIdAndUpdate(bob.id, { name: 'B' }), ['streamed']],
        [() => (first.notes.push({ text: 'a' }), first.save()), ['page']],
        [() => first.set({ counts: { a: 1 } }).save(), ['page']],
        [() => (first.tags.push('x'), first.save()), ['page', 'tagged x']],
        [() => Post.create({ slug: 'c', author: bob }), ["Bob's", 'tagged x']],
        [
          () => connection.transaction((session) => Post.deleteOne({ slug: 'c' }, { session })),
          ["Bob's", 'tagged x'],
        ],
        [
          () => Post.bulkWrite([{ insertOne: { document: { slug: 'd', author: ann } } }]),
          ['tagged x'],
        ],
        [() => Post.updateOne({ slug: 'd' }, { notes: [{ text: 'b' }], counts: { b: 1 } }), []],
        [() => Promise.all([Post.createCollection(), Post.ensureIndexes()]), []],
      ]
      for (const [write, lost] of WRITES)
        expect(await lostTo(write, reads), `${write}`).to.deep.equal(lost)
      expect(warningsOf(cache)).to.deep.equal([])
    })

    it('keeps its precision for the arrays and UUIDs of a document', async () => {
      const { connection, lostTo } = await start(mongoose)
      const { UUID } = mongoose.Schema.Types
      const Key = connection.model('Key', { _id: UUID, others: [UUID] })
      const [a, b, c] = times(3, () => randomUUID())
      const first = await Key.create({ _id: a, others: [b] })
      const reads = {
        others: () => Key.find({ _id: { $in: first.others } }),
        c: () => Key.findById(c),
      }
      expect(await lostTo(() => Key.create({ _id: b }), reads)).to.deep.equal(['others'])
      expect(await lostTo(() => Key.create({ _id: c }), reads)).to.deep.equal(['c'])
    })

    it("has its own copy of the driver tracked, and each request's reads kept for that request", async () => {
      const { cache, Post, first } = await start(mongoose, DRIVERS[7])
      const app = express().use(httpCache({ cache, ttl: '1h', autoInvalidate: false }))
      app.get('/:slug', async (req, res) => res.json(await Post.findOne({ slug: req.params.slug })))
      app.get('/visit/a', async (req, res) =>
        res.json(await first.updateOne({ $inc: { 'counts.a': 1 } })),
      )
      const client = clientFor(await listen(app))
      const paths = times(10, (at) => `/s${at}`)
      await Promise.all(paths.map((path) => client.get(path)))
      await warm(client, '/s0')
      await Post.insertMany(paths.map((path) => ({ slug: path.slice(1) })))
      for (const path of paths) expect((await client.get(path)).text).to.include(path.slice(1))
      expect((await client.get('/visit/a')).headers['cache-status']).to.include('sql-write')
    })
  })
