import { Readable, Writable } from 'node:stream'
import { inspect } from 'node:util'
import { expect } from 'chai'
import morgan from 'morgan'
import { pinoHttp } from 'pino-http'
import { behaviour, counting } from '../support/app.js'
import { texts } from '../support/client.js'
import { gate, times } from '../support/wait.js'
import { warm } from '../support/warm.js'

const raw = (req) => req.raw ?? req
// The front mount names Origin whatever the run has read.
const varyOf = ({ headers }) =>
  headers.vary
    ?.toLowerCase()
    .split(/,\s*/)
    .filter((name) => name !== 'origin') ?? []

behaviour('request headers that a run reads', (start, framework) => {
  const reads = {
    'a property': (req) => req.headers['x-plan'],
    "Node's own request": (req) => raw(req).headers['x-plan'],
    destructuring: ({ headers: { 'x-plan': plan } }) => plan,
    headersDistinct: (req) => raw(req).headersDistinct['x-plan']?.[0],
    'the in operator': (req) => ('x-plan' in req.headers ? 'gold' : undefined),
    'Object.hasOwn': (req) => (Object.hasOwn(req.headers, 'x-plan') ? 'gold' : undefined),
    'a read after a listing': (req) => (Object.values(req.headers), req.headers['x-plan']),
    ...(framework.kind === 'express' && { 'req.get': (req) => req.get('X-Plan') }),
  }
  for (const [name, read] of Object.entries(reads)) {
    it(`split the entry, present or absent: ${name}`, async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => read(req) ?? 'none')
      const gold = { 'X-Plan': 'gold' }
      expect((await warm(app, '/a')).text).to.equal('none')
      expect((await warm(app, '/a', gold)).text).to.equal('gold')
      expect((await warm(app, '/b', gold)).text).to.equal('gold')
      expect((await warm(app, '/b')).text).to.equal('none')
      expect(app.runs).to.equal(4)
    })
  }

  describe('from rawHeaders', () => {
    function valueOf(req, name) {
      const lines = raw(req).rawHeaders
      for (let at = 0; at < lines.length; at += 2)
        if (lines[at].toLowerCase() === name) return lines[at + 1]
      return 'none'
    }
    const warnings = (app) => app.logger.events('config.warning').map(({ message }) => message)

    it('split the entry by the one value that was fetched', async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => valueOf(req, 'x-plan'))
      for (const plan of ['gold', 'free']) {
        const response = await warm(app, '/a', { 'X-Other': 1, 'X-Plan': plan, 'X-Last': 1 })
        expect([response.text, varyOf(response)]).to.eql([plan, ['x-plan']])
      }
      expect(warnings(app)).to.eql([])
    })

    it('are a copy if all are fetched, which splits by language and warns', async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => {
        const copy = [...raw(req).rawHeaders]
        return valueOf({ rawHeaders: copy }, 'accept-language')
      })
      for (const language of ['en', 'fr']) {
        const response = await warm(app, '/a', { 'Accept-Language': language, 'X-Other': 1 })
        expect([response.text, varyOf(response)]).to.eql([language, ['accept-language']])
      }
      expect(warnings(app).join()).to.include('copied all the request headers')
    })

    it('still count after a later copy', async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => {
        const plan = valueOf(req, 'x-plan')
        raw(req).rawHeaders.slice()
        return plan
      })
      for (const plan of ['gold', 'free'])
        expect((await warm(app, '/a', { 'X-Plan': plan })).text).to.equal(plan)
    })

    it('cause a warning if the search is for an absent header', async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => valueOf(req, 'x-plan'))
      await warm(app, '/a')
      expect(warnings(app).join()).to.include('List the headers that matter')
    })

    it("leave out Node's own reads, which make headersDistinct", async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => raw(req).headersDistinct['x-plan'][0])
      expect(varyOf(await warm(app, '/a', { 'X-Plan': 'gold' }))).to.eql(['x-plan'])
      expect(warnings(app)).to.eql([])
    })

    it('come in what behaves as a plain array', async () => {
      const app = await start({ ttl: '1m' }, ({ req }) => {
        const lines = raw(req).rawHeaders
        lines.push('X-Added', 'yes')
        expect(lines).to.be.an('array').that.equals(raw(req).rawHeaders)
        expect(inspect(lines)).to.equal(inspect([...lines]))
        return JSON.parse(JSON.stringify([].concat(lines))).at(-1)
      })
      expect((await warm(app, '/a')).text).to.equal('yes')
    })
  })

  it('are named in Vary, on the miss and on the hit', async () => {
    const app = await start({ ttl: '1m' }, ({ req }) => String(req.headers['x-plan']))
    expect(varyOf(await app.get('/a'))).to.deep.equal(['x-plan'])
    expect(varyOf(await app.get('/a'))).to.deep.equal(['x-plan'])
  })

  it('include one that is read only when another is present', async () => {
    const app = await start({ ttl: '1m' }, ({ req }) =>
      req.headers['x-beta'] ? `beta ${req.headers['x-cohort']}` : 'stable',
    )
    const callers = [{}, { 'X-Beta': 1, 'X-Cohort': 'a' }, { 'X-Beta': 1, 'X-Cohort': 'b' }, {}]
    const answers = []
    for (const headers of callers) answers.push((await warm(app, '/a', headers)).text)
    expect(answers).to.deep.equal(['stable', 'beta a', 'beta b', 'stable'])
  })

  it('include one that a stream reads after its head has gone', async () => {
    const headSent = gate()
    const app = await start({ ttl: '1m' }, ({ req }) =>
      Readable.from(
        (async function* () {
          yield 'plan '
          await headSent
          yield req.headers['x-plan']
        })(),
      ),
    )
    const first = app.get('/a', { 'X-Plan': 'gold' })
    await first.started
    headSent.open()
    await first
    await app.idle()
    expect((await app.get('/a', { 'X-Plan': 'gold' })).cache).to.match(/^hit/)
    expect((await app.get('/a', { 'X-Plan': 'free' })).text).to.equal('plan free')
  })

  it('keep waiters with another value apart, with one run for each value', async () => {
    const held = gate()
    const app = await start({ ttl: '1m' }, ({ req }) => held.then(() => req.headers['x-plan']))
    const plans = times(9, (n) => `plan ${n % 3}`)
    const requests = plans.map((plan) => app.get('/a', { 'X-Plan': plan }))
    await app.waiting(8)
    held.open()
    expect(await texts(requests)).to.deep.equal(plans)
    expect(app.runs).to.equal(3)
  })

  it('are observed in a background refresh too', async () => {
    const app = await start({ ttl: '1m', staleWhileRevalidate: '1m' }, ({ req, run }) =>
      run === 1 ? 'same for all' : req.headers['x-plan'],
    )
    await warm(app, '/a', { 'X-Plan': 'gold' })
    await app.advance(61_000)
    await app.get('/a', { 'X-Plan': 'gold' })
    await app.ran(2)
    await app.idle()
    expect((await app.get('/a', { 'X-Plan': 'free' })).text).to.equal('free')
    expect((await app.get('/a', { 'X-Plan': 'gold' })).text).to.equal('gold')
  })

  const listings = {
    spread: (headers) => ({ ...headers }),
    entries: Object.entries,
    JSON: JSON.stringify,
    inspect,
    'for in': (headers) => {
      for (const name in headers) void headers[name]
    },
  }
  for (const [name, list] of Object.entries(listings)) {
    it(`include only the language for a listing of them all: ${name}`, async () => {
      const app = await start({ ttl: '1m' }, ({ req, run }) => (list(req.headers), `run ${run}`))
      await app.get('/a', { 'X-Plan': 'gold' })
      const other = await app.get('/a', { 'X-Plan': 'free' })
      expect(other.text).to.equal('run 1')
      // Printing takes no copy that the app could go on to read.
      const isCopy = list !== inspect
      expect(varyOf(other)).to.deep.equal(isCopy ? ['accept-language'] : [])
      expect(app.logger.events('config.warning')).to.have.length(Number(isCopy))
    })
  }

  it('do not include what morgan and pino-http log', async () => {
    const lines = []
    const stream = new Writable({ write: (line, _, done) => (lines.push(`${line}`), done()) })
    const loggers = [morgan('combined', { stream, immediate: true }), pinoHttp(stream)]
    const app = await start({ ttl: '1m' }, ({ req, raw: res, run }) => {
      for (const logger of loggers) logger(raw(req), res, () => {})
      raw(req).log.info('handled')
      return `run ${run}`
    })
    const from = (n) => ({ 'User-Agent': `agent ${n}`, Referer: `/${n}`, 'X-Request-Id': n })
    await app.get('/a', from(1))
    expect(lines.filter((line) => line.includes('agent 1')).length).to.be.at.least(2)
    expect((await app.get('/a', from(2))).text).to.equal('run 1')
  })

  const exemptions = { ignoreHeaders: ['X-Pl*'], observeHeaders: false }
  for (const [option, value] of Object.entries(exemptions)) {
    it(`split nothing under ${option}`, async () => {
      const app = await start({ ttl: '1m', [option]: value }, ({ req }) => req.headers['x-plan'])
      await app.get('/a', { 'X-Plan': 'gold' })
      expect((await app.get('/a', { 'X-Plan': 'free' })).text).to.equal('gold')
    })
  }

  it('can still be changed, deleted and replaced by the app', async () => {
    const app = await start({ ttl: '1m' }, ({ req }) => {
      const incoming = raw(req)
      incoming.headers['x-added'] = 'added'
      delete incoming.headers['x-gone']
      incoming.headers = { ...incoming.headers, 'x-more': 'more' }
      const names = ['x-added', 'x-gone', 'x-more', 'x-plan']
      return names.map((name) => incoming.headers[name]).join()
    })
    for (const plan of ['gold', 'free']) {
      const { text } = await warm(app, '/a', { 'X-Gone': 1, 'X-Plan': plan })
      expect(text).to.equal(`added,,more,${plan}`)
    }
  })

  it('include Accept-Encoding if the handler encodes its own body', async () => {
    const app = await start({ ttl: '1m' }, async ({ req, header }) => {
      if (!req.headers['accept-encoding']) return 'plain'
      header('Content-Encoding', 'gzip')
      return (await import('node:zlib')).gzipSync('plain')
    })
    await warm(app, '/a', { 'Accept-Encoding': 'gzip' })
    const plain = await app.get('/a')
    expect(plain.wire.toString()).to.equal('plain')
  })

  it('let the least recently used variant make room at the limit', async () => {
    const app = await start({ ttl: '1m', limits: { variants: 3 } }, ({ req }) => req.headers['x-v'])
    const get = (value) => app.get('/a', { 'X-V': value })
    for (const value of ['busy', 'idle', 'other', 'busy', 'new']) await get(value)
    await app.idle()
    for (const value of ['busy', 'other', 'new']) expect((await get(value)).cache).to.match(/^hit/)
    expect((await get('idle')).cache).to.match(/^fwd=vary-miss/)
  })
})

behaviour('traces of a layer before the cache', (start) => {
  const lookalikes = [
    ...['X-Auth-Token', 'x-access-token', 'Api_Key', 'apikey', 'X-Client-Secret', 'X-Session-Id'],
    ...['Cf-Access-Jwt-Assertion', 'X-Forwarded-Client-Cert', 'X-SSL-Client-DN', 'Authentication'],
  ]
  it('include headers that look like credentials, with one warning for each', async () => {
    const app = await start({ ttl: '1m' }, counting)
    await warm(app, '/a')
    for (const name of [...lookalikes, ...lookalikes]) {
      const { cache } = await app.get('/a', { [name]: 'a' })
      expect(cache, name).to.equal('fwd=bypass; detail=credential-header')
    }
    const named = app.logger.events('config.warning').map(({ message }) => message)
    expect(named).to.have.length(lookalikes.length)
    expect(named[0]).to.include('x-auth-token').and.include('ignoreHeaders')
  })

  it('do not include other names, nor one that ignoreHeaders exempts', async () => {
    const app = await start({ ttl: '1m', ignoreHeaders: ['X-Origin-Secret'] }, counting)
    await app.get('/a', { 'X-Origin-Secret': 'a' })
    expect((await app.get('/a', { 'X-Author': 'a', 'X-Origin-Secret': 'b' })).text).to.equal(
      'run 1',
    )
    expect(app.logger.events('config.warning')).to.deep.equal([])
  })

  const places = {
    'res.locals.user': ({ res }, user) => (res.locals = Object.assign(res.locals ?? {}, { user })),
    'req.userId': ({ req }, user) => (req.userId = user),
  }
  for (const [place, put] of Object.entries(places)) {
    it(`include a user in ${place}, unless it is empty`, async () => {
      const before = [(context) => void put(context, context.req.headers['x-who'] ?? '')]
      const app = await start({ ttl: '1m' }, counting, { before })
      await warm(app, '/a')
      expect((await app.get('/a', { 'X-Who': 'ann' })).cache).to.equal(
        'fwd=bypass; detail=signed-in',
      )
    })
  }

  it('include its Content-Language, which splits the entry', async () => {
    const before = [({ req, header }) => header('Content-Language', req.headers['x-lang'])]
    const app = await start({ ttl: '1m' }, ({ res }) => res.getHeader('content-language'), {
      before,
    })
    for (const language of ['de', 'en', 'de'])
      expect((await warm(app, '/a', { 'X-Lang': language })).text).to.equal(language)
    expect(app.runs).to.equal(2)
  })
})
