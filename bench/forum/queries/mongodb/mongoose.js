import mongoose from 'mongoose9'
import { later } from '../../../../test/support/cleanup.js'
import { sequences } from '../../databases/mongodb.js'
import { PAGE_SIZE } from '../../schema.js'

export default function (url) {
  const connection = mongoose.createConnection(url)
  later(() => connection.close())
  const timestamps = { createdAt: 'created_at', updatedAt: 'updated_at' }
  const schema = (fields) => new mongoose.Schema(fields, { timestamps, toJSON: { virtuals: true } })
  const user_id = { type: Number, ref: 'User' }
  const postSchema = schema({
    _id: Number,
    user_id,
    slug: String,
    title: String,
    body: String,
    views: { type: Number, default: 0 },
  })
  postSchema.virtual('comment_count', {
    ref: 'Comment',
    localField: '_id',
    foreignField: 'post_id',
    count: true,
  })
  const User = connection.model(
    'User',
    schema({ _id: Number, email: String, name: String, bio: String, last_seen: Date }),
  )
  const Post = connection.model('Post', postSchema)
  const Comment = connection.model(
    'Comment',
    schema({ _id: Number, post_id: Number, user_id, body: String }),
  )
  const Like = connection.model('Like', schema({ post_id: Number, user_id }))
  const nextId = sequences()
  return {
    async post(slug) {
      const post = await Post.findOne({ slug }).populate('user_id', 'name')
      const own = { post_id: post._id }
      const comments = await Comment.find(own).sort('created_at _id').populate('user_id', 'name')
      return { post, comments, likes: await Like.countDocuments(own) }
    },
    async profile(id) {
      const user = await User.findById(id, 'name bio created_at')
      return {
        user,
        posts: await Post.find({ user_id: id }, 'slug title created_at').sort('-created_at -_id'),
      }
    },
    async list(page) {
      const posts = await Post.find({}, 'slug title created_at user_id')
        .sort('-created_at -_id')
        .skip((page - 1) * PAGE_SIZE)
        .limit(PAGE_SIZE)
        .populate('user_id', 'name')
        .populate('comment_count')
      return { posts, total: await Post.countDocuments() }
    },
    signUp: (user) => User.create({ _id: nextId('users'), ...user }),
    rename: async (id, name) => (await User.findById(id)).set({ name }).save(),
    seen: (_id) => User.updateOne({ _id }, { last_seen: new Date() }),
    publish: (post) => Post.create({ _id: nextId('posts'), ...post }),
    edit: async (slug, changes) => (await Post.findOne({ slug })).set(changes).save(),
    view: (slug) => Post.updateOne({ slug }, { $inc: { views: 1 } }),
    async deletePost(id) {
      await Post.findByIdAndDelete(id)
      for (const Child of [Comment, Like]) await Child.deleteMany({ post_id: id })
    },
    comment: (comment) => Comment.create({ _id: nextId('comments'), ...comment }),
    deleteComment: (id) => Comment.findByIdAndDelete(id),
    like: (like) => Like.create(like),
    unlike: (like) => Like.deleteOne(like),
  }
}
