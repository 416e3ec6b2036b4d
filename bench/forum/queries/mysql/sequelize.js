import mysql from 'mysql2'
import { DataTypes, literal, Sequelize } from 'sequelize'
import { later } from '../../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../../schema.js'

const { DATE, INTEGER, TEXT } = DataTypes
const SUMMARY = ['id', 'slug', 'title', 'created_at']

export default function (url) {
  const db = new Sequelize(url, {
    dialectModule: mysql,
    logging: false,
    define: { createdAt: 'created_at', updatedAt: 'updated_at' },
  })
  later(() => db.close())
  const User = db.define('user', { email: TEXT, name: TEXT, bio: TEXT, last_seen: DATE })
  const Post = db.define('post', {
    slug: TEXT,
    title: TEXT,
    body: TEXT,
    views: { type: INTEGER, defaultValue: 0 },
  })
  const Comment = db.define('comment', { body: TEXT })
  const Like = db.define(
    'like',
    { user_id: { type: INTEGER, primaryKey: true }, post_id: { type: INTEGER, primaryKey: true } },
    { timestamps: false },
  )
  User.hasMany(Post, { foreignKey: 'user_id' })
  Post.belongsTo(User, { as: 'author', foreignKey: 'user_id' })
  Post.hasMany(Comment, { foreignKey: 'post_id' })
  Post.hasMany(Like, { foreignKey: 'post_id' })
  Comment.belongsTo(User, { as: 'author', foreignKey: 'user_id' })
  const author = () => ({ model: User, as: 'author', attributes: ['id', 'name'] })
  return {
    async post(slug) {
      const post = await Post.findOne({
        where: { slug },
        include: [author(), { model: Comment, include: [author()] }],
        order: [
          [Comment, 'created_at', 'ASC'],
          [Comment, 'id', 'ASC'],
        ],
      })
      return { ...post.toJSON(), likes: await post.countLikes() }
    },
    profile: (id) =>
      User.findByPk(id, {
        attributes: ['id', 'name', 'bio', 'created_at'],
        include: { model: Post, attributes: SUMMARY },
        order: [
          [Post, 'created_at', 'DESC'],
          [Post, 'id', 'DESC'],
        ],
      }),
    async list(page) {
      const comments = literal('(SELECT count(*) FROM comments WHERE comments.post_id = post.id)')
      const { rows, count } = await Post.findAndCountAll({
        attributes: [...SUMMARY, [comments, 'comment_count']],
        include: [author()],
        order: [
          ['created_at', 'DESC'],
          ['id', 'DESC'],
        ],
        limit: PAGE_SIZE,
        offset: (page - 1) * PAGE_SIZE,
      })
      return { posts: rows, total: count }
    },
    signUp: (user) => User.create(user),
    rename: async (id, name) => (await User.findByPk(id)).set({ name }).save(),
    seen: (id) => User.update({ last_seen: new Date() }, { where: { id } }),
    publish: (post) => Post.create(post),
    edit: async (slug, changes) => (await Post.findOne({ where: { slug } })).set(changes).save(),
    view: (slug) => Post.increment('views', { where: { slug } }),
    deletePost: async (id) => (await Post.findByPk(id)).destroy(),
    comment: (comment) => Comment.create(comment),
    deleteComment: (id) => Comment.destroy({ where: { id } }),
    like: (like) => Like.create(like),
    unlike: (like) => Like.destroy({ where: like }),
  }
}
