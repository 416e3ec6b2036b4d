import mysql from 'mysql2/promise'
import { later } from '../../../../test/support/cleanup.js'
import { PAGE_SIZE } from '../../schema.js'

export default function (url) {
  const pool = mysql.createPool(url)
  later(() => pool.end())
  const all = async (text, ...values) => (await pool.query(text, values))[0]
  const one = async (...query) => (await all(...query))[0]
  return {
    async post(slug) {
      const post = await one(
        `SELECT p.*, u.name AS author FROM posts p JOIN users u ON u.id = p.user_id
         WHERE p.slug = ?`,
        slug,
      )
      const comments = await all(
        `SELECT c.*, u.name AS author FROM comments c JOIN users u ON u.id = c.user_id
         WHERE c.post_id = ? ORDER BY c.created_at, c.id`,
        post.id,
      )
      const { likes } = await one('SELECT count(*) AS likes FROM likes WHERE post_id = ?', post.id)
      return { ...post, comments, likes }
    },
    async profile(id) {
      const user = await one('SELECT id, name, bio, created_at FROM users WHERE id = ?', id)
      const posts = await all(
        `SELECT id, slug, title, created_at FROM posts WHERE user_id = ?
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
         ORDER BY p.created_at DESC, p.id DESC LIMIT ? OFFSET ?`,
        PAGE_SIZE,
        (page - 1) * PAGE_SIZE,
      )
      const { total } = await one('SELECT count(*) AS total FROM posts')
      return { posts, total }
    },
    signUp: ({ email, name }) => all('INSERT INTO users (email, name) VALUES (?, ?)', email, name),
    rename: (id, name) => all('UPDATE users SET name = ? WHERE id = ?', name, id),
    seen: (id) => all('UPDATE users SET last_seen = now() WHERE id = ?', id),
    publish: ({ user_id, slug, title, body }) =>
      all(
        'INSERT INTO posts (user_id, slug, title, body) VALUES (?, ?, ?, ?)',
        user_id,
        slug,
        title,
        body,
      ),
    edit: (slug, { title, body }) =>
      all('UPDATE posts SET title = ?, body = ? WHERE slug = ?', title, body, slug),
    view: (slug) => all('UPDATE posts SET views = views + 1 WHERE slug = ?', slug),
    deletePost: (id) => all('DELETE FROM posts WHERE id = ?', id),
    comment: ({ post_id, user_id, body }) =>
      all('INSERT INTO comments (post_id, user_id, body) VALUES (?, ?, ?)', post_id, user_id, body),
    deleteComment: (id) => all('DELETE FROM comments WHERE id = ?', id),
    like: ({ user_id, post_id }) =>
      all('INSERT IGNORE INTO likes (user_id, post_id) VALUES (?, ?)', user_id, post_id),
    unlike: ({ user_id, post_id }) =>
      all('DELETE FROM likes WHERE user_id = ? AND post_id = ?', user_id, post_id),
  }
}
