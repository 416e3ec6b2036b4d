import { Readable } from 'node:stream'
import { expect } from 'chai'
import { behaviour, startApp } from '../support/app.js'
import { seeded } from '../support/random.js'
import { memory } from '../support/stores.js'
import { times } from '../support/wait.js'

const HANDLERS = 40
const ROUNDS = 120

const HEADERS = {
  'content-type': [
    'text/plain; charset=utf-8',
    'application/json; charset=utf-8',
    'application/octet-stream',
    'text/html; charset=utf-8',
  ],
  'cache-control': [
    'max-age=60',
    'public, max-age=60',
    'no-store',
    'private, max-age=60',
    'no-cache',
    'max-age=60, no-transform',
  ],
  'content-language': ['de'],
  'last-modified': ['Tue, 01 Jan 2030 00:00:00 GMT'],
  link: ['</a>; rel=next', ['</a>; rel=next', '</b>; rel=prev']],
  location: ['/elsewhere?a=%20'],
  'x-odd': ['', '0', 'a,  b ; "c"'],
  'set-cookie': [['a=1', 'b=2; Path=/']],
}

const BODIES = [
  (text) => text,
  (text) => `é☃${text}`.repeat(200),
  (text) => Buffer.from(`\xff\0${text}`, 'latin1'),
  (text) => Readable.from(times(3, () => Buffer.from(text.repeat(100)))),
  () => '',
]

/** A handler whose response follows from its request alone, and says what it depends on. */
function randomHandler({ pick, chance }) {
  const code = pick([200, 200, 200, 200, 201, 203, 204, 301, 302, 404, 410, 500, 503])
  const headers = Object.entries(HEADERS).flatMap(([name, values]) =>
    chance(name === 'set-cookie' ? 0.1 : 0.4) ? [[name, pick(values)]] : [],
  )
  const [varies, body] = [chance(0.4), pick(BODIES)]
  // With no lifetime of its own, credentials keep its response from being shared.
  const readsCredentials = !headers.some(([, value]) => String(value).includes('public'))
  return ({ req, status, header }) => {
    const { cookie, authorization } = req.headers
    const url = new URL(req.url, 'http://a')
    url.searchParams.sort()
    const text = JSON.stringify([
      url.href,
      varies && req.headers['x-flavour'],
      readsCredentials && [cookie, authorization],
    ])
    status(code)
    for (const [name, value] of headers) header(name, structuredClone(value))
    if (varies) header('vary', 'X-Flavour')
    header('x-made-from', text)
    header('x-own', ['x-made-from', ...headers.map(([name]) => name)].join())
    return code === 204 ? '' : body(text)
  }
}

function randomRequest({ pick, below }, handler) {
  const headers = {
    'X-Flavour': pick([undefined, 'a', 'b']),
    'Accept-Encoding': pick([undefined, 'gzip', 'br, gzip', 'identity']),
    ...pick([
      {},
      {},
      {},
      {},
      { Cookie: `user=${below(2)}` },
      { Authorization: `Bearer ${below(2)}` },
    ]),
  }
  const path = `/${handler}${pick(['', '', '?a=1&b=2', '?b=2&a=1', '?a=1&a=2', '?a=2&a=1'])}`
  return [pick(['get', 'get', 'get', 'get', 'head']), path, JSON.parse(JSON.stringify(headers))]
}

function essence({ status, headers, bytes }) {
  const own = [...headers['x-own'].split(','), 'content-type'].map((name) => [name, headers[name]])
  return {
    status,
    ...Object.fromEntries(own),
    varies: /x-flavour/i.test(headers.vary),
    body: bytes.toString('latin1'),
  }
}

behaviour('an app with the cache and one without', (start, framework) => {
  it('give the same status, handler headers and decoded body', async () => {
    const random = seeded(5)
    const handlers = Object.fromEntries(
      times(HANDLERS, (index) => [`/${index}`, randomHandler(random)]),
    )
    const cached = await start({ ttl: '1m', staleWhileRevalidate: '1m' }, handlers)
    const plain = await startApp(framework, memory, { routes: { '/*': false } }, handlers)
    for (let round = 0; round < ROUNDS; round++) {
      const handler = random.below(HANDLERS)
      const requests = times(1 + random.below(8), () => randomRequest(random, handler))
      const send = (app) =>
        Promise.all(requests.map(([method, ...rest]) => app[method](...rest).then(essence)))
      const expected = await send(plain)
      for (const turn of ['first', 'again'])
        expect(await send(cached), `${turn}: ${JSON.stringify(requests)}`).to.deep.equal(expected)
      if (random.chance(0.05)) await cached.advance(45_000)
    }
    expect(cached.cache.stats().hits).to.be.above(ROUNDS)
  })
})
