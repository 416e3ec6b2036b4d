// The app under test. Every run is put on record, and says in its response which one it was.

export const ROUTES = {
  // Made for the caller if there is a cookie, and in the caller's language.
  '/page/:id': { ttl: '2s', staleWhileRevalidate: '2s', tags: ['item:{id}'] },
  '/me/:id': {
    ttl: '2s',
    staleIfError: '3s',
    tags: ['item:{id}'],
    user: (req) => req.headers.cookie,
  },
  // Its tag is known only once it has run.
  '/late/:id': { ttl: '3s', staleIfError: '2s', refreshAhead: '1s' },
  // It has no tags, and depends only on the value that its handler is seen to use.
  '/deep/:id': { ttl: '3s', staleWhileRevalidate: '1s' },
  // It neither fails nor is invalidated, so nothing excuses a second run.
  '/calm/:id': { ttl: '1s' },
  'PUT /items/:id': { invalidates: ['item:{id}'] },
}

export function appFor(node, { world, random, faults, judge }) {
  const after = (ms, action) => world.after(ms, action, node)
  const duration = () =>
    faults.slowHandlers && random.chance(0.05)
      ? 2000 + random.below(1500)
      : random.below(random.pick([5, 60, 500]))

  function listener(req, res) {
    const [, route, id] = req.url.split('/')
    if (req.method === 'PUT') {
      return after(random.below(20), () => (req.headers.committed(), res.end()))
    }
    const { cookie } = req.headers
    const isCalm = route === 'calm'
    const run = judge.began(node, req.url)
    const fails = !isCalm && faults.failures && random.chance(0.15)
    const setsCookie = route === 'late' && !fails && random.chance(0.1)
    run.madeFor = {
      user: route === 'page' || route === 'me' ? cookie : undefined,
      language: route === 'page' ? req.headers['x-language'] : undefined,
    }
    if (setsCookie) run.onlyFor = req.headers['x-request']
    run.status = fails ? 500 : 200
    run.body = `run ${run.id} for ${JSON.stringify(run.madeFor)}`
    run.headers = {
      'x-run': String(run.id),
      // The other item's page leaves it to the cache to notice that the language was read.
      ...(route === 'page' && id === '1' && { vary: 'x-language' }),
      ...(setsCookie && { 'set-cookie': `run=${run.id}` }),
    }
    const end = (text) => (judge.ended(run), res.end(text))
    const respond = () => {
      run.answeredAt = world.time
      if (res.headersSent) return judge.ended(run)
      res.writeHead(run.status, {
        ...run.headers,
        ...(route === 'late' && { 'cache-tag': `item:${id}` }),
      })
      if (random.chance(0.75)) return end(run.body)
      res.write(run.body.slice(0, 4))
      run.breaks = !isCalm && faults.failures && random.chance(0.2)
      after(random.below(100), () =>
        run.breaks ? (judge.ended(run), res.destroy()) : end(run.body.slice(4)),
      )
    }
    const respondLater = () => after(isCalm ? random.below(400) : duration(), respond)
    if (route === 'deep') {
      value(id)
        .then(
          (body) => (run.used = judge.runIn(body)),
          () => (run.status = 500),
        )
        .then(respondLater)
    } else respondLater()
    judge.reached(req.headers['x-request'], run)
  }

  const loader = (id) => () =>
    new Promise((resolve, reject) => {
      const run = Object.assign(judge.began(node, `/value/${id}`), { madeFor: {}, headers: {} })
      run.status = faults.failures && random.chance(0.15) ? 500 : 200
      run.body = `run ${run.id}`
      after(
        duration(),
        () => (
          judge.ended(run),
          run.status === 200 ? resolve(run.body) : reject(new Error(run.body))
        ),
      )
    })

  const value = (id) =>
    node.cache.getOrSet(`/value/${id}`, loader(id), {
      ttl: '2s',
      staleWhileRevalidate: '1s',
      ...(id === '1' ? { tags: ['item:1'] } : { tagsFrom: () => 'item:2' }),
    })

  return { listener, value }
}
