import { expect } from 'chai'
import { behaviour, counting } from '../support/app.js'
import { lost } from '../support/lost.js'
import { gate, until } from '../support/wait.js'
import { warm } from '../support/warm.js'

behaviour('a write behind a layer that commits late', (start) => {
  const RELEASES = {
    'ends the response': (raw, end, args) => end.apply(raw, args),
    'writes the whole body, and never ends': (raw, end, [body], write) => write.call(raw, body),
  }

  async function startWithTransaction(release) {
    const state = { row: 'old', commit: gate(), holding: gate() }
    const transaction = ({ req, raw }) => {
      const { end, write } = raw
      if (req.method !== 'PUT') return
      raw.end = (...args) => {
        state.holding.open(raw)
        state.commit.then(() => ((state.row = 'new'), release(raw, end, args, write)))
        return raw
      }
    }
    const handlers = { '/row': () => state.row, 'PUT /row': () => 'saved' }
    return Object.assign(state, {
      app: await start({ ttl: '1h' }, handlers, { before: [transaction] }),
    })
  }

  for (const [how, release] of Object.entries(RELEASES)) {
    it(`invalidates what was read before the layer ${how}`, async () => {
      const { app, holding, commit } = await startWithTransaction(release)
      const write = app.put('/row')
      await holding
      expect((await warm(app, '/row')).text).to.equal('old')
      commit.open()
      expect((await write).text).to.equal('saved')
      expect((await app.get('/row')).text).to.equal('new')
    })
  }

  for (const [how, release] of Object.entries({
    ends: RELEASES['ends the response'],
    drops() {},
  })) {
    it(`invalidates when its client has gone and the layer ${how} the response`, async () => {
      const { app, holding, commit } = await startWithTransaction(release)
      const write = app.put('/row')
      const raw = await holding
      write.abort()
      await until(() => raw.destroyed)
      expect((await warm(app, '/row')).text).to.equal('old')
      await commit.open()
      if (how === 'drops') await app.advance(10_000)
      await until(async () => (await app.get('/row')).text === 'new')
    })
  }
})

behaviour("a write's tags", (start) => {
  const paths = ['/of/ann', '/of/bob', '/other']
  const reads = { '/of/:name': { tags: ['user:{name}'] }, '/other': { tags: ['other'] } }
  const signIn = ({ req }) => {
    if (req.headers['x-as']) req.user = { id: req.headers['x-as'] }
  }
  const change = ({ req }) => {
    req.user = req.headers['x-then'] ? { id: req.headers['x-then'] } : null
    return 'done'
  }
  async function startWith(invalidates, name = 'POST /change', handler = change) {
    const routes = { ...reads, [name]: { user: (req) => req.user?.id, invalidates } }
    const app = await start(
      { ttl: '1m', routes },
      { '/*': counting, [name]: handler },
      { before: [signIn] },
    )
    return (path, headers) => lost(app, paths, () => app.post(path, headers))
  }

  for (const [kind, invalidates] of Object.entries({
    template: ['user:{user}'],
    function: (req) => `user:${req.user?.id}`,
  })) {
    it(`name the user who signed out, in or both, from a ${kind}`, async () => {
      const lostBy = await startWith(invalidates)
      expect(await lostBy('/change', { 'X-As': 'ann' })).to.deep.equal(['/of/ann'])
      expect(await lostBy('/change', { 'X-Then': 'bob' })).to.deep.equal(['/of/bob'])
      expect(await lostBy('/change', { 'X-As': 'ann', 'X-Then': 'bob' })).to.have.length(2)
      expect(await lostBy('/change', { 'X-As': 'cy', 'X-Then': 'cy' })).to.deep.equal([])
    })

    it(`widen to all users, and no further, where a ${kind} finds none`, async () => {
      const lostBy = await startWith(invalidates)
      expect(await lostBy('/change')).to.deep.equal(['/of/ann', '/of/bob'])
    })
  }

  it('widen where a function has put null or NaN in one', async () => {
    for (const missing of [null, NaN]) {
      const lostBy = await startWith(() => `user:${missing}`)
      expect(await lostBy('/change'), `${missing}`).to.deep.equal(['/of/ann', '/of/bob'])
    }
  })

  for (const field of ['auth', 'userId', 'currentUser', 'session']) {
    it(`come from both the req.${field} that the handler replaced and the new one`, async () => {
      const valueFor = (name) => (field === 'userId' ? name : { name })
      const invalidates = (req) => `user:${req[field].name ?? req[field]}`
      const app = await start(
        { ttl: '1m', routes: { ...reads, 'POST /change': { invalidates } } },
        { '/*': counting, 'POST /change': ({ req }) => ((req[field] = valueFor('bob')), 'done') },
        { before: [({ req }) => void (req.method === 'POST' && (req[field] = valueFor('ann')))] },
      )
      expect(await lost(app, paths, () => app.post('/change'))).to.eql(['/of/ann', '/of/bob'])
    })
  }

  it('widen where a query parameter is missing or repeated', async () => {
    const lostBy = await startWith(['user:{query.name}'])
    expect(await lostBy('/change?name=bob')).to.deep.equal(['/of/bob'])
    for (const query of ['', '?name=ann&name=bob'])
      expect(await lostBy(`/change${query}`)).to.deep.equal(['/of/ann', '/of/bob'])
  })

  it('use a header and a parameter that the handler has since removed', async () => {
    const lostBy = await startWith(
      ['user:{header.x-name}', '{what}'],
      'POST /change/:what',
      ({ req }) => (delete req.headers['x-name'], delete req.params.what, 'done'),
    )
    expect(await lostBy('/change/other', { 'X-Name': 'bob' })).to.deep.equal(['/of/bob', '/other'])
  })
})
