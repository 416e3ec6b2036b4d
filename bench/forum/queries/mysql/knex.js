import knex from 'knex'
import { later } from '../../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../../schema.js'

export default function (url) {
  const db = knex({ client: 'mysql2', connection: url })
  later(() => db.destroy())
  return {
    async post(slug) {
      const post = await db('posts')
        .join('users', 'users.id', 'posts.user_id')
        .select('posts.*', 'users.name as author')
        .where({ slug })
        .first()
      const comments = await db('comments')
        .join('users', 'users.id', 'comments.user_id')
        .select('comments.*', 'users.name as author')
        .where({ post_id: post.id })
        .orderBy(['comments.created_at', 'comments.id'])
      const { likes } = await db('likes').where({ post_id: post.id }).count({ likes: '*' }).first()
      return { ...post, comments, likes }
    },
    async profile(id) {
      const user = await db('users').where({ id }).first('id', 'name', 'bio', 'created_at')
      const posts = await db('posts')
        .select('id', 'slug', 'title', 'created_at')
        .where({ user_id: id })
        .orderBy('created_at', 'desc')
        .orderBy('id', 'desc')
      return { ...user, posts }
    },
    async list(page) {
      const posts = await db('posts')
        .join('users', 'users.id', 'posts.user_id')
        .leftJoin('comments', 'comments.post_id', 'posts.id')
        .select('posts.id', 'posts.slug', 'posts.title', 'posts.created_at', 'users.name as author')
        .count({ comment_count: 'comments.id' })
        .groupBy('posts.id', 'users.name')
        .orderBy('posts.created_at', 'desc')
        .orderBy('posts.id', 'desc')
        .limit(PAGE_SIZE)
        .offset((page - 1) * PAGE_SIZE)
      const { total } = await db('posts').count({ total: '*' }).first()
      return { posts, total }
    },
    signUp: (user) => db('users').insert(user),
    rename: (id, name) => db('users').where({ id }).update({ name }),
    seen: (id) => db('users').where({ id }).update({ last_seen: db.fn.now() }),
    publish: (post) => db('posts').insert(post),
    edit: (slug, changes) => db('posts').where({ slug }).update(changes),
    view: (slug) => db('posts').where({ slug }).increment('views'),
    deletePost: (id) => db('posts').where({ id }).delete(),
    comment: (comment) => db('comments').insert(comment),
    deleteComment: (id) => db('comments').where({ id }).delete(),
    like: (like) => db('likes').insert(like).onConflict(['user_id', 'post_id']).ignore(),
    unlike: (like) => db('likes').where(like).delete(),
  }
}
