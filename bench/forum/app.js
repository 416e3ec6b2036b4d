import express from 'express'
import { middleware } from '../herdless.js'

/** Answers a read from the database. The routes and the check for old reads share this. */
export function pageAt(queries, url) {
  const { pathname, searchParams } = new URL(url, 'http://localhost')
  const [, kind, name] = pathname.split('/')
  if (kind === 'users') return queries.profile(Number(name))
  return name ? queries.post(name) : queries.list(Number(searchParams.get('page')))
}

/** The forum, on one of the modules in `queries/`. It calls `onRun` with each page that it makes. */
export function forum(cache, queries, onRun) {
  const app = express()
  app.use(express.json())
  app.use(middleware({ cache, ttl: '1h' }))
  app.get(['/posts', '/posts/:slug', '/users/:id'], async (req, res) => {
    const page = await pageAt(queries, req.url)
    onRun(req.url, page)
    res.json(page)
  })

  const write = (method, path, work) =>
    app[method](path, async (req, res) => {
      await work(req.params, req.body)
      res.sendStatus(204)
    })
  write('post', '/users', (_, user) => queries.signUp(user))
  write('patch', '/users/:id', ({ id }, { name }) => queries.rename(Number(id), name))
  write('post', '/users/:id/seen', ({ id }) => queries.seen(Number(id)))
  write('post', '/posts', (_, post) => queries.publish(post))
  write('patch', '/posts/:slug', ({ slug }, changes) => queries.edit(slug, changes))
  write('post', '/posts/:slug/views', ({ slug }) => queries.view(slug))
  write('delete', '/posts/:id', ({ id }) => queries.deletePost(Number(id)))
  write('post', '/comments', (_, comment) => queries.comment(comment))
  write('delete', '/comments/:id', ({ id }) => queries.deleteComment(Number(id)))
  write('post', '/likes', (_, like) => queries.like(like))
  write('delete', '/likes', (_, like) => queries.unlike(like))
  return app
}
