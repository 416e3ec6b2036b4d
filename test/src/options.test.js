import { expect } from 'chai'
import { createCache, memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { rejection } from '../support/wait.js'

const route = (rule, name = '/p/:id') => ({ routes: { [name]: rule } })

// Each row: the options, then the option, the value and the fix that the error must name.
const MOUNTS = [
  [{ ttl: 60 }, 'ttl', '60', "'60s' for seconds or '60ms'"],
  [{ ttl: '1 minute' }, 'ttl', "'1 minute'", "such as '250ms'"],
  [{ ttl: -1 }, 'ttl', '-1', "such as '250ms'"],
  [{ tll: '1m' }, 'tll', "'1m'", 'Did you mean ttl?'],
  [{ staleIfError: null }, 'staleIfError', 'null', 'Use a duration'],
  [{ handlerTimeout: 0 }, 'handlerTimeout', '0', 'above 0'],
  [{ jitter: 5 }, 'jitter', '5', 'a fraction'],
  [{ user: () => 1, shared: true }, 'shared', 'true', 'cannot go with user'],
  [{ user: async () => 1 }, 'user', '[AsyncFunction: user]', 'synchronous'],
  [{ tags: 'products' }, 'tags', "'products'", 'Use a list'],
  [{ tags: ['u:{user}'] }, 'tags[0]', "'u:{user}'", 'needs the option user'],
  [{ vary: ['Accept Language'] }, 'vary[0]', "'Accept Language'", 'one request header'],
  [{ query: 'page' }, 'query', "'page'", 'a list of names'],
  [{ statuses: [200, 304] }, 'statuses[1]', '304', 'never stored'],
  [{ limits: { bodyBytes: '1mb' } }, 'limits.bodyBytes', "'1mb'", 'whole number'],
  [{ cache: {} }, 'cache', '{}', 'createCache'],
  [{ key: 'all', routes: {} }, 'key', "'all'", "Move it to one route's rule"],
  [route({ ttl: 5 }), "routes['/p/:id'].ttl", '5', 'Give it a unit'],
  [route(true), "routes['/p/:id']", 'true', 'or false'],
  [route({ tags: ['p:{slug}'] }), "routes['/p/:id'].tags[0]", "'p:{slug}'", 'Use {id}'],
  [route({ key: 'p' }), "routes['/p/:id'].key", "'p'", "ignoreParams: ['id']"],
  [route({ key: 'p:{id' }), "routes['/p/:id'].key", "'p:{id'", 'Match each brace'],
  [route({ ttl: '1m' }, 'PUT /p'), "routes['PUT /p'].ttl", "'1m'", 'Only GET is cached'],
  [route({ invalidates: ['a'] }, 'GET /p'), "routes['GET /p'].invalidates", "[ 'a' ]", 'Move it'],
  [route({}, 'products'), 'a key of routes', "'products'", "such as '/a/:id'"],
  [{ routes: { '/p/:a': {}, '/p/:b': {} } }, 'a key of routes', "'/p/:b'", 'Keep one'],
]

const CACHES = [
  [{ store: [] }, 'store', '[]', 'at least one'],
  [{ store: 'redis://localhost' }, 'store', "'redis://localhost'", 'memoryStore()'],
  [{ breaker: { timeout: 250 } }, 'breaker.timeout', '250', "'250ms'"],
  [{ logger: {} }, 'logger', '{}', 'pino-style'],
]

describe('a bad option', () => {
  const tables = [
    [httpCache, MOUNTS],
    [createCache, CACHES],
    [memoryStore, [[{ maxBytes: 0 }, 'memoryStore.maxBytes', '0', 'above 0']]],
  ]
  for (const [make, rows] of tables) {
    for (const [options, name, value, fix] of rows) {
      it(`of ${make.name} is named with its value and the fix: ${name} is ${value}`, () => {
        const thrown = expect(() => make(options)).to.throw(
          TypeError,
          `herdless: ${name} is ${value}. `,
        )
        thrown.with.property('message').that.includes(fix)
      })
    }
  }

  it('of invalidate() rejects, and says why', async () => {
    const cache = createCache()
    const messageFor = async (options) => (await rejection(cache.invalidate(options))).message
    expect(await messageFor({})).to.include('Give tags, paths, keys or a pattern')
    expect(await messageFor({ tag: ['a'] })).to.include('Did you mean tags?')
    expect(await messageFor({ tags: [undefined] })).to.include('tags[0] is undefined')
    expect(await messageFor({ paths: ['products'] })).to.include("such as '/products/7'")
  })

  it("is not confused with a caller's frozen object, which is never changed", () => {
    const options = Object.freeze({ ttl: '1m', routes: Object.freeze({ '/a': Object.freeze({}) }) })
    expect(httpCache(options).cache).to.respondTo('invalidate')
  })
})
