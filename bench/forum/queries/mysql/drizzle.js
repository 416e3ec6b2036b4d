import { and, asc, desc, eq, relations, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/mysql2'
import { int, mysqlTable, text, timestamp } from 'drizzle-orm/mysql-core'
import mysql from 'mysql2/promise'
import { later } from '../../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../../schema.js'

const common = () => ({
  id: int().autoincrement().primaryKey(),
  created_at: timestamp().defaultNow(),
  updated_at: timestamp().defaultNow(),
})
const users = mysqlTable('users', {
  ...common(),
  email: text(),
  name: text(),
  bio: text(),
  last_seen: timestamp(),
})
const posts = mysqlTable('posts', {
  ...common(),
  user_id: int(),
  slug: text(),
  title: text(),
  body: text(),
  views: int().default(0),
})
const comments = mysqlTable('comments', {
  ...common(),
  post_id: int(),
  user_id: int(),
  body: text(),
})
const likes = mysqlTable('likes', { user_id: int(), post_id: int() })
const schema = {
  users,
  posts,
  comments,
  likes,
  ofUsers: relations(users, ({ many }) => ({ posts: many(posts) })),
  ofPosts: relations(posts, ({ one, many }) => ({
    author: one(users, { fields: [posts.user_id], references: [users.id] }),
    comments: many(comments),
  })),
  ofComments: relations(comments, ({ one }) => ({
    author: one(users, { fields: [comments.user_id], references: [users.id] }),
    post: one(posts, { fields: [comments.post_id], references: [posts.id] }),
  })),
}

const author = { columns: { id: true, name: true } }
const summaries = {
  columns: { id: true, slug: true, title: true, created_at: true },
  orderBy: [desc(posts.created_at), desc(posts.id)],
}

export default function (url) {
  const pool = mysql.createPool(url)
  later(() => pool.end())
  const db = drizzle(pool, { schema, mode: 'default' })
  return {
    async post(slug) {
      const post = await db.query.posts.findFirst({
        where: eq(posts.slug, slug),
        with: {
          author,
          comments: { with: { author }, orderBy: [asc(comments.created_at), asc(comments.id)] },
        },
      })
      return { ...post, likes: await db.$count(likes, eq(likes.post_id, post.id)) }
    },
    profile: (id) =>
      db.query.users.findFirst({
        where: eq(users.id, id),
        columns: { id: true, name: true, bio: true, created_at: true },
        with: { posts: summaries },
      }),
    list: async (page) => ({
      posts: await db.query.posts.findMany({
        ...summaries,
        with: { author },
        extras: {
          comment_count:
            sql`(select count(*) from comments where comments.post_id = ${posts.id})`.as(
              'comment_count',
            ),
        },
        limit: PAGE_SIZE,
        offset: (page - 1) * PAGE_SIZE,
      }),
      total: await db.$count(posts),
    }),
    signUp: (user) => db.insert(users).values(user),
    rename: (id, name) => db.update(users).set({ name }).where(eq(users.id, id)),
    seen: (id) => db.update(users).set({ last_seen: new Date() }).where(eq(users.id, id)),
    publish: (post) => db.insert(posts).values(post),
    edit: (slug, changes) => db.update(posts).set(changes).where(eq(posts.slug, slug)),
    view: (slug) =>
      db
        .update(posts)
        .set({ views: sql`${posts.views} + 1` })
        .where(eq(posts.slug, slug)),
    deletePost: (id) => db.delete(posts).where(eq(posts.id, id)),
    comment: (comment) => db.insert(comments).values(comment),
    deleteComment: (id) => db.delete(comments).where(eq(comments.id, id)),
    like: (like) => db.insert(likes).ignore().values(like),
    unlike: ({ user_id, post_id }) =>
      db.delete(likes).where(and(eq(likes.user_id, user_id), eq(likes.post_id, post_id))),
  }
}
