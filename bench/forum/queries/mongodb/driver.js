import { newClient } from '../../../../test/support/mongo.js'
import { sequences } from '../../databases/mongodb.js'
import { PAGE_SIZE } from '../../schema.js'

const NEWEST = { created_at: -1, _id: -1 }
const WITH_AUTHOR = [
  {
    $lookup: {
      from: 'users',
      localField: 'user_id',
      foreignField: '_id',
      pipeline: [{ $project: { name: 1 } }],
      as: 'author',
    },
  },
  { $unwind: '$author' },
]

export default function (url) {
  const db = newClient(url).db()
  const [users, posts, comments, likes] = ['users', 'posts', 'comments', 'likes'].map((name) =>
    db.collection(name),
  )
  const nextId = sequences()
  const add = (to, fields) =>
    to.insertOne({ _id: nextId(to.collectionName), ...fields, created_at: new Date() })
  const touched = { $currentDate: { updated_at: true } }
  return {
    async post(slug) {
      const post = await posts.aggregate([{ $match: { slug } }, ...WITH_AUTHOR]).next()
      const own = { post_id: post._id }
      const stages = [{ $match: own }, { $sort: { created_at: 1, _id: 1 } }, ...WITH_AUTHOR]
      return {
        ...post,
        comments: await comments.aggregate(stages).toArray(),
        likes: await likes.countDocuments(own),
      }
    },
    async profile(_id) {
      const user = await users.findOne({ _id }, { projection: { name: 1, bio: 1, created_at: 1 } })
      const own = posts.find({ user_id: _id }).project({ slug: 1, title: 1, created_at: 1 })
      return { ...user, posts: await own.sort(NEWEST).toArray() }
    },
    async list(page) {
      const stages = [
        { $sort: NEWEST },
        { $skip: (page - 1) * PAGE_SIZE },
        { $limit: PAGE_SIZE },
        ...WITH_AUTHOR,
        {
          $lookup: { from: 'comments', localField: '_id', foreignField: 'post_id', as: 'comments' },
        },
        {
          $project: {
            slug: 1,
            title: 1,
            created_at: 1,
            author: 1,
            comment_count: { $size: '$comments' },
          },
        },
      ]
      return { posts: await posts.aggregate(stages).toArray(), total: await posts.countDocuments() }
    },
    signUp: (user) => add(users, user),
    rename: (_id, name) => users.updateOne({ _id }, { $set: { name }, ...touched }),
    seen: (_id) =>
      users.updateOne({ _id }, { $currentDate: { last_seen: true, updated_at: true } }),
    publish: (post) => add(posts, { ...post, views: 0 }),
    edit: (slug, $set) => posts.findOneAndUpdate({ slug }, { $set, ...touched }),
    view: (slug) => posts.updateOne({ slug }, { $inc: { views: 1 }, ...touched }),
    async deletePost(_id) {
      await posts.deleteOne({ _id })
      for (const children of [comments, likes]) await children.deleteMany({ post_id: _id })
    },
    comment: (comment) => add(comments, comment),
    deleteComment: (_id) => comments.deleteOne({ _id }),
    like: (like) => likes.updateOne(like, { $setOnInsert: like }, { upsert: true }),
    unlike: (like) => likes.deleteOne(like),
  }
}
