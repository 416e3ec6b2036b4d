import { Kysely, MysqlDialect } from 'kysely'
import { jsonArrayFrom, jsonObjectFrom } from 'kysely/helpers/mysql'
import mysql from 'mysql2'
import { later } from '../../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../../schema.js'

// MySQL's helper has to know each column's name.
const COMMENT = ['id', 'post_id', 'user_id', 'body', 'created_at', 'updated_at'].map(
  (name) => `comments.${name}`,
)

const authorOf = (eb, table) =>
  jsonObjectFrom(
    eb
      .selectFrom('users')
      .select(['users.id', 'users.name'])
      .whereRef('users.id', '=', `${table}.user_id`),
  ).as('author')

const countOf = (eb, table) =>
  eb
    .selectFrom(table)
    .select(eb.fn.countAll().as('count'))
    .whereRef(`${table}.post_id`, '=', 'posts.id')

export default function (url) {
  const db = new Kysely({
    dialect: new MysqlDialect({ pool: mysql.createPool(url) }),
  })
  later(() => db.destroy())
  const insert = (table, row) => db.insertInto(table).values(row).executeTakeFirst()
  const summaries = (from) =>
    from
      .selectFrom('posts')
      .select(['posts.id', 'posts.slug', 'posts.title', 'posts.created_at'])
      .orderBy('posts.created_at', 'desc')
      .orderBy('posts.id', 'desc')
  return {
    post: (slug) =>
      db
        .selectFrom('posts')
        .selectAll('posts')
        .select((eb) => [
          authorOf(eb, 'posts'),
          jsonArrayFrom(
            eb
              .selectFrom('comments')
              .select(COMMENT)
              .select((inner) => authorOf(inner, 'comments'))
              .whereRef('comments.post_id', '=', 'posts.id')
              .orderBy('comments.created_at')
              .orderBy('comments.id'),
          ).as('comments'),
          countOf(eb, 'likes').as('likes'),
        ])
        .where('slug', '=', slug)
        .executeTakeFirst(),
    profile: (id) =>
      db
        .selectFrom('users')
        .select(['id', 'name', 'bio', 'created_at'])
        .select((eb) =>
          jsonArrayFrom(summaries(eb).whereRef('posts.user_id', '=', 'users.id')).as('posts'),
        )
        .where('id', '=', id)
        .executeTakeFirst(),
    async list(page) {
      const posts = await summaries(db)
        .select((eb) => [authorOf(eb, 'posts'), countOf(eb, 'comments').as('comment_count')])
        .limit(PAGE_SIZE)
        .offset((page - 1) * PAGE_SIZE)
        .execute()
      const { total } = await db
        .selectFrom('posts')
        .select(db.fn.countAll().as('total'))
        .executeTakeFirst()
      return { posts, total }
    },
    signUp: (user) => insert('users', user),
    rename: (id, name) => db.updateTable('users').set({ name }).where('id', '=', id).execute(),
    seen: (id) =>
      db.updateTable('users').set({ last_seen: new Date() }).where('id', '=', id).execute(),
    publish: (post) => insert('posts', post),
    edit: (slug, changes) =>
      db.updateTable('posts').set(changes).where('slug', '=', slug).execute(),
    view: (slug) =>
      db
        .updateTable('posts')
        .set((eb) => ({ views: eb('views', '+', 1) }))
        .where('slug', '=', slug)
        .execute(),
    deletePost: (id) => db.deleteFrom('posts').where('id', '=', id).execute(),
    comment: (comment) => insert('comments', comment),
    deleteComment: (id) => db.deleteFrom('comments').where('id', '=', id).execute(),
    like: (like) => db.insertInto('likes').values(like).ignore().execute(),
    unlike: (like) =>
      db
        .deleteFrom('likes')
        .where((eb) => eb.and(like))
        .execute(),
  }
}
