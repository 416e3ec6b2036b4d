import { createHash } from 'node:crypto'
import * as mongodb from 'mongodb'
import { trackMongo } from '../../../dist/adapters/mongodb/index.js'
import { newMongoDatabase } from '../../../test/support/mongo.js'
import { times } from '../../../test/support/wait.js'
import { COMMENTS, hasFirstLike, POSTS, USERS } from '../schema.js'

export const SET_UPS = {
  'mongodb, with $lookup': { module: 'mongodb/driver', goal: 0.85 },
  'Mongoose, with populate': { module: 'mongodb/mongoose', goal: 0.85 },
}

const textFor = (number) => createHash('md5').update(`${number}`).digest('hex')
const numbered = (count, make) => times(count, (at) => ({ _id: at + 1, ...make(at + 1) }))

/** Makes a database with the rows of the SQL schema, and gives its URL. */
export async function create() {
  const { plain, url } = await newMongoDatabase()
  const created_at = new Date('2020-01-01')
  const pairs = times(POSTS * USERS, (at) => ({
    user_id: 1 + (at % USERS),
    post_id: 1 + Math.floor(at / USERS),
  }))
  const collections = {
    users: [
      numbered(USERS, (i) => ({
        email: `${i}@example.com`,
        name: `User ${i}`,
        bio: textFor(i),
        created_at,
      })),
      [{ key: { email: 1 }, unique: true }],
    ],
    posts: [
      numbered(POSTS, (i) => ({
        user_id: 1 + ((i * 37) % USERS),
        slug: `post-${i}`,
        title: `Post ${i}`,
        body: textFor(i).repeat(10),
        views: 0,
        created_at: new Date(+created_at + i * 3_600_000),
      })),
      [
        { key: { slug: 1 }, unique: true },
        { key: { user_id: 1 } },
        { key: { created_at: -1, _id: -1 } },
      ],
    ],
    comments: [
      numbered(COMMENTS, (i) => ({
        post_id: 1 + (i % POSTS),
        user_id: 1 + (((i * 31) % 997) % USERS),
        body: textFor(i),
        created_at,
      })),
      [{ key: { post_id: 1 } }, { key: { user_id: 1 } }],
    ],
    likes: [
      pairs.filter(hasFirstLike),
      [{ key: { user_id: 1, post_id: 1 }, unique: true }, { key: { post_id: 1 } }],
    ],
  }
  for (const [name, [documents, indexes]] of Object.entries(collections)) {
    await plain.collection(name).createIndexes(indexes)
    await plain.collection(name).insertMany(documents)
  }
  return url
}

export const track = (cache) => trackMongo(cache, mongodb)

/** The traffic names new rows by the numbers that a sequence would give them. */
export function sequences() {
  const last = { users: USERS, posts: POSTS, comments: COMMENTS }
  return (name) => ++last[name]
}
