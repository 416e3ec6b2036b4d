import { expect } from 'chai'
import { trackingParams } from 'herdless'
import { behaviour } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times } from '../support/wait.js'
import { warm } from '../support/warm.js'

const query = { ignore: trackingParams }
const echo = ({ req }) => `${req.originalUrl} ${JSON.stringify(req.query)}`

behaviour('query parameters that are not in the key', (start) => {
  it('are not seen by a run that is stored', async () => {
    const app = await start({ ttl: '1m', query }, echo)
    const first = await app.get('/a?utm_source=mail&page=2')
    expect(first).to.include({ text: '/a?page=2 {"page":"2"}', cache: 'fwd=uri-miss; stored' })
    expect((await app.get('/a?page=2')).text).to.equal(first.text)
    expect(app.runs).to.equal(1)
  })

  it('leave their requests sharing one run', async () => {
    const held = gate()
    const app = await start({ ttl: '1m', query }, (context) => held.then(() => echo(context)))
    const requests = times(5, (n) => app.get(`/a?gclid=${n}`))
    await app.ran(1)
    await app.waiting(5)
    held.open()
    expect(await texts(requests)).to.deep.equal(times(5, () => '/a {}'))
    expect(app.runs).to.equal(1)
  })

  it('are not seen by a refresh', async () => {
    const app = await start({ ttl: '1m', staleWhileRevalidate: '1m', query }, echo)
    await warm(app, '/a')
    await app.advance(61_000)
    await app.get('/a?gclid=1')
    await app.ran(2)
    await app.idle()
    expect(await app.get('/a')).to.include({ text: '/a {}', cache: 'hit; ttl=60' })
  })

  it('keep their request from filling the entry if no copy may be sent', async () => {
    const app = await start({ ttl: '1m', query, refresh: 'foreground' }, echo)
    const own = await app.get('/a?gclid=1')
    expect(own.text).to.include('gclid')
    expect((await warm(app, '/a')).text).to.equal('/a {}')
    expect((await app.get('/a?gclid=2')).text).to.equal('/a {}')
  })

  it('still reach a check before the cache, such as that of a signed URL', async () => {
    const before = [({ req, status }) => (req.query.signature ? undefined : (status(403), 'no'))]
    const options = { ttl: '1m', staleWhileRevalidate: '1m', query: ['page'] }
    const app = await start(options, echo, { before })
    const text = '/a?page=2 {"page":"2"}'
    expect((await warm(app, '/a?signature=1&page=2')).text).to.equal(text)
    expect((await app.get('/a?page=2')).status).to.equal(403)
    await app.advance(61_000)
    await app.get('/a?page=2&signature=2')
    await app.ran(2)
    await app.idle()
    expect(await app.get('/a?page=2&signature=3')).to.include({ text, cache: 'hit; ttl=60' })
  })

  it('reach a run that is for its own caller', async () => {
    const app = await start({ ttl: '1m', query }, (context) => {
      if (context.req.originalUrl.startsWith('/live')) context.header('Cache-Control', 'no-store')
      return echo(context)
    })
    expect((await app.get('/a?gclid=1', { Cookie: 'a=1' })).text).to.include('gclid')
    for (const n of [1, 2])
      expect((await app.get(`/live?gclid=${n}`)).text).to.include(`gclid=${n}`)
  })

  const keys = { template: 'search:{query.q}', function: (req) => `search:${req.query.q}` }
  for (const [kind, key] of Object.entries(keys)) {
    // The front mount's callbacks get Node's own request, which has no `query`.
    const given = kind === 'function' ? (req) => key({ query: queryOf(req) }) : key
    it(`do not include one that a key ${kind} uses`, async () => {
      const app = await start({ ttl: '1m', routes: { '/a': { key: given, query: false } } }, echo)
      expect((await warm(app, '/a?q=x&other=1')).text).to.equal('/a?q=x {"q":"x"}')
      expect((await warm(app, '/a?q=y')).text).to.equal('/a?q=y {"q":"y"}')
    })
  }
})

const queryOf = (req) => req.query ?? Object.fromEntries(new URL(req.url, 'http://a').searchParams)

behaviour('a stored redirect', (start) => {
  const redirect = ({ status, header }, location) => (status(301), header('Location', location), '')

  for (const spelling of ['/shop?', '/shop?b=2&a=1', '/shop?a=1&&b=2']) {
    it(`is never served to the URL that it points at: ${spelling}`, async () => {
      const canonical = spelling === '/shop?' ? '/shop' : '/shop?a=1&b=2'
      const app = await start({ ttl: '1m' }, (context) =>
        context.req.originalUrl === canonical ? 'page' : redirect(context, canonical),
      )
      expect((await warm(app, spelling)).status).to.equal(301)
      expect(await warm(app, canonical)).to.include({ status: 200, text: 'page' })
    })
  }

  it('does not exist if it points at itself', async () => {
    const app = await start({ ttl: '1m' }, (context) =>
      context.run === 1 ? redirect(context, '/a') : 'page',
    )
    await app.get('/a')
    expect((await app.get('/a')).text).to.equal('page')
  })

  const moved = (context) => redirect(context, `/new${context.req.originalUrl}`)

  it('is not served for another URL with the same key', async () => {
    const routes = { '/p/:id/:slug': { key: 'p:{id}', ignoreParams: ['slug'] } }
    const app = await start({ ttl: '1m', routes }, moved)
    for (const [first, second] of [
      ['/p/1/old', '/p/1/older'],
      ['/a?x=1&y=2', '/a?y=2&x=1'],
    ]) {
      await warm(app, first)
      expect((await app.get(second)).headers.location).to.equal(`/new${second}`)
    }
  })

  it('is not given to a request for another URL that waited for it', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, (context) => held.then(() => moved(context)))
    const urls = ['/a?x=1&y=2', '/a?y=2&x=1']
    const leader = app.get(urls[0])
    await app.ran(1)
    const waiter = app.get(urls[1])
    await app.waiting(1)
    held.open()
    const locations = [await leader, await waiter].map(({ headers }) => headers.location)
    expect(locations).to.deep.equal(urls.map((url) => `/new${url}`))
  })

  it('sends each caller on with their own parameters', async () => {
    const app = await start({ ttl: '1m', query }, (context) =>
      redirect(context, context.req.originalUrl.replace('/old', '/new')),
    )
    for (const search of ['?gclid=1', '?gclid=2', '', '?gclid=3', ''])
      expect((await app.get(`/old${search}`)).headers.location).to.equal(`/new${search}`)
  })
})
