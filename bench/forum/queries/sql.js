import pg from 'pg'
import { later } from '../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../schema.js'

export default function (url) {
  const pool = new pg.Pool({ connectionString: url })
  later(() => pool.end())
  return queriesOn(async (text, ...values) => (await pool.query(text, values)).rows)
}

/** `all` takes a text and its values, and gives the rows. */
export function queriesOn(all) {
  const one = async (...query) => (await all(...query))[0]
  return {
    async post(slug) {
      const post = await one(
        `SELECT p.*, u.name AS author FROM posts p JOIN users u ON u.id = p.user_id
         WHERE p.slug = $1`,
        slug,
      )
      const comments = await all(
        `SELECT c.*, u.name AS author FROM comments c JOIN users u ON u.id = c.user_id
         WHERE c.post_id = $1 ORDER BY c.created_at, c.id`,
        post.id,
      )
      const { likes } = await one('SELECT count(*) AS likes FROM likes WHERE post_id = $1', post.id)
      return { ...post, comments, likes }
    },
    async profile(id) {
      const user = await one('SELECT id, name, bio, created_at FROM users WHERE id = $1', id)
      const posts = await all(
        `SELECT id, slug, title, created_at FROM posts WHERE user_id = $1
         ORDER BY created_at DESC, id DESC`,
        id,
      )
      return { ...user, posts }
    },
    async list(page) {
      const posts = await all(
        `SELECT p.id, p.slug, p.title, p.created_at, u.name AS author,
           (SELECT count(*) FROM comments c WHERE c.post_id = p.id) AS comment_count
         FROM posts p JOIN users u ON u.id = p.user_id
         ORDER BY p.created_at DESC, p.id DESC LIMIT $1 OFFSET $2`,
        PAGE_SIZE,
        (page - 1) * PAGE_SIZE,
      )
      const { total } = await one('SELECT count(*) AS total FROM posts')
      return { posts, total }
    },
    signUp: ({ email, name }) =>
      one('INSERT INTO users (email, name) VALUES ($1, $2) RETURNING *', email, name),
    rename: (id, name) => all('UPDATE users SET name = $1 WHERE id = $2', name, id),
    seen: (id) => all('UPDATE users SET last_seen = now() WHERE id = $1', id),
    publish: ({ user_id, slug, title, body }) =>
      one(
        'INSERT INTO posts (user_id, slug, title, body) VALUES ($1, $2, $3, $4) RETURNING *',
        user_id,
        slug,
        title,
        body,
      ),
    edit: (slug, { title, body }) =>
      one('UPDATE posts SET title = $1, body = $2 WHERE slug = $3 RETURNING *', title, body, slug),
    view: (slug) => all('UPDATE posts SET views = views + 1 WHERE slug = $1', slug),
    deletePost: (id) => all('DELETE FROM posts WHERE id = $1', id),
    comment: ({ post_id, user_id, body }) =>
      one(
        'INSERT INTO comments (post_id, user_id, body) VALUES ($1, $2, $3) RETURNING *',
        post_id,
        user_id,
        body,
      ),
    deleteComment: (id) => all('DELETE FROM comments WHERE id = $1', id),
    like: ({ user_id, post_id }) =>
      all(
        'INSERT INTO likes (user_id, post_id) VALUES ($1, $2) ON CONFLICT DO NOTHING',
        user_id,
        post_id,
      ),
    unlike: ({ user_id, post_id }) =>
      all('DELETE FROM likes WHERE user_id = $1 AND post_id = $2', user_id, post_id),
  }
}
