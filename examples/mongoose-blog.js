// A blog on Mongoose with no tags and no write rules. It takes a tour of itself, and ends.
// MONGODB_URL=mongodb://localhost node examples/mongoose-blog.js
import { once } from 'node:events'
import express from 'express'
import { createCache } from 'herdless'
import { httpCache } from 'herdless/express'
import { trackMongo } from 'herdless/mongodb'
import mongoose from 'mongoose'

if (!process.env.MONGODB_URL) {
  console.error('Set MONGODB_URL. The example makes the database herdless_blog, and drops it.')
  process.exit(2)
}

const cache = createCache()
await trackMongo(cache, mongoose)
await mongoose.connect(process.env.MONGODB_URL, { dbName: 'herdless_blog' })

const Author = mongoose.model('Author', { name: String, lastSeen: Date })
const Post = mongoose.model('Post', {
  slug: { type: String, unique: true },
  author: { type: mongoose.Schema.ObjectId, ref: 'Author' },
})

const app = express().use(httpCache({ cache, ttl: '1h' }))
app.get('/posts/:slug', async (req, res) => {
  const post = await Post.findOne({ slug: req.params.slug }).populate('author', 'name')
  res.send(post ? `by ${post.author.name}` : 'coming soon')
})
const server = app.listen(0, '127.0.0.1')
await once(server, 'listening')

async function browse(title) {
  console.log(title)
  for (const path of ['/posts/tea', '/posts/coffee', '/posts/cocoa']) {
    const response = await fetch(`http://127.0.0.1:${server.address().port}${path}`)
    const result = response.headers.get('cache-status').includes('hit') ? 'hit ' : 'miss'
    console.log(`  ${result} ${path} ${await response.text()}`)
  }
}

try {
  await Post.init()
  const [ann, bob] = await Author.create([{ name: 'Ann' }, { name: 'Bob' }])
  await Post.create([
    { slug: 'tea', author: ann },
    { slug: 'coffee', author: bob },
  ])
  await browse('The first visit:')
  await ann.updateOne({ lastSeen: new Date() })
  await browse('After a change to a field that no page shows:')
  await ann.updateOne({ name: 'Anna' })
  await browse('After Ann changed her name:')
  await Post.create({ slug: 'cocoa', author: bob })
  await browse('After a new post:')
} finally {
  server.close()
  await mongoose.connection.dropDatabase()
  await Promise.all([cache.close(), mongoose.disconnect()])
}
