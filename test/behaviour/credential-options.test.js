import { expect } from 'chai'
import { trackingCookies } from 'herdless'
import { behaviour, counting } from '../support/app.js'
import { warm } from '../support/warm.js'

const bypasses = async (app, headers) => /^fwd=bypass/.test((await app.get('/a', headers)).cache)

behaviour('what counts as a credential', (start) => {
  const callers = [{ 'X-Member': 'a' }, { Cookie: 'sid=a' }, { Authorization: 'a' }]
  const lists = [
    [['X-Member'], [true, true, true], []],
    [['X-Member', 'Cookie', 'Authorization'], [true, true, true], []],
    [['X-Member', 'Authorization'], [true, false, true], ['Cookie']],
    [[], [false, false, false], ['Authorization and Cookie']],
  ]
  for (const [credentials, expected, dropped] of lists) {
    it(`follows credentials: [${credentials}]`, async () => {
      const app = await start({ ttl: '1m', credentials }, counting)
      await warm(app, '/a')
      expect(await Promise.all(callers.map((one) => bypasses(app, one)))).to.deep.equal(expected)
      const warnings = app.logger.events('config.warning')
      expect(warnings.map(({ message }) => /leaves out (.*?),/.exec(message)[1])).to.eql(dropped)
    })
  }

  it('is only the cookies in sessionCookies', async () => {
    const app = await start({ ttl: '1m', sessionCookies: ['connect.sid', 'auth.*'] }, counting)
    await warm(app, '/a', { Cookie: 'theme=dark' })
    expect(await bypasses(app, { Cookie: 'other=1' })).to.equal(false)
    expect(await bypasses(app, { Cookie: 'other=1; connect.sid=a' })).to.equal(true)
    expect(await bypasses(app, { Cookie: 'auth.0=a' })).to.equal(true)
  })

  it('is no tracking cookie, given their list', async () => {
    const app = await start({ ttl: '1m', ignoreCookies: trackingCookies }, counting)
    await warm(app, '/a', { Cookie: '_ga=1; _ga_ABC=2; _fbp=3' })
    expect(await bypasses(app, { Cookie: '_ga=1; sid=2' })).to.equal(true)
  })
})

behaviour('headers that a framework adds', (start) => {
  const sending = (headers) => (context) => {
    for (const [name, value] of Object.entries(headers)) context.header(name, value)
    return counting(context)
  }

  it("lift no credentials, if they are a file sender's", async () => {
    const file = { 'Cache-Control': 'public, max-age=60', 'Accept-Ranges': 'bytes' }
    const app = await start({}, sending(file))
    await app.get('/a', { Authorization: 'a' })
    expect((await warm(app, '/a')).text).to.equal('run 2')
  })

  const overrides = [
    ['public, max-age=0', 'hit; ttl=60'],
    ['s-maxage=31536000', 'hit; ttl=60'],
    ['no-cache', 'hit; ttl=60'],
    ['private, max-age=9', 'fwd=uri-miss; detail=private'],
    ['no-store', 'fwd=uri-miss; detail=no-store'],
  ]
  for (const [control, expected] of overrides) {
    it(`give "${expected}" for "${control}" under overrideTtl`, async () => {
      const app = await start(
        { ttl: '1m', overrideTtl: true },
        sending({ 'Cache-Control': control }),
      )
      await app.get('/a')
      expect((await app.get('/a')).cache).to.equal(expected)
    })
  }

  it('store nothing under ttl: 0, whatever the stale windows', async () => {
    const options = { ttl: '1m', staleWhileRevalidate: '1h', routes: { '/live': { ttl: 0 } } }
    const app = await start(options, counting)
    await warm(app, '/a')
    await app.get('/live')
    expect((await app.get('/live')).text).to.equal('run 3')
  })
})
