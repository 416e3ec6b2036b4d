import { expect } from 'chai'
import fc from 'fast-check'
import { glob } from '../../dist/src/entry/glob.js'
import { isNotModified, rangeApplies } from '../../dist/src/http/conditional.js'
import { credentialsIn } from '../../dist/src/http/credentials.js'
import { parseDate } from '../../dist/src/http/date.js'
import { freshnessOf } from '../../dist/src/http/freshness.js'
import { noncesIn } from '../../dist/src/http/nonce.js'
import { parseRange } from '../../dist/src/http/range.js'
import { requestDirectivesOf } from '../../dist/src/http/request-directives.js'
import { exposeTags, tagsIn } from '../../dist/src/http/tag-fields.js'
import { isOddTarget, splitTarget } from '../../dist/src/http/target.js'
import { variantOf, varyNames } from '../../dist/src/http/vary.js'
import { buildContext } from '../../dist/src/mount/match/context.js'
import { matchRule } from '../../dist/src/mount/match/match-rule.js'
import { originOf } from '../../dist/src/mount/match/key.js'
import { Mount } from '../../dist/src/mount/mount.js'

const check = (...args) => fc.assert(fc.property(...args), { seed: 9111, numRuns: 2000 })
const from = (pieces, maxLength) =>
  fc.array(fc.constantFrom(...pieces), { maxLength }).map((list) => list.join(''))

describe('keys', () => {
  // Short texts from the characters that keys are joined with, so that near misses are common.
  const tricky = from(['1', '2', ':', '-', '|', '=', "'", '%2F', '%3A', '%26'], 3)
  const maybe = fc.option(tricky, { nil: undefined })
  const request = fc.record({
    depth: fc.nat(1),
    base: tricky,
    a: tricky.map((text) => `1${text}`),
    b: tricky.map((text) => `${text}1`),
    query: maybe,
    host: maybe,
    forwardedHost: maybe,
    forwardedProto: maybe,
    encrypted: fc.boolean(),
    user: fc.oneof(fc.nat(2), tricky.filter(Boolean)),
    language: maybe,
    constraints: maybe,
  })

  function keyOf(mount, { depth, base, a, b, query, user, constraints, encrypted, ...rest }) {
    const url = `/${a}/${b}${query === undefined ? '' : `?q=${query}`}`
    const headers = {
      host: rest.host,
      'x-forwarded-host': rest.forwardedHost,
      'x-forwarded-proto': rest.forwardedProto,
      'accept-language': rest.language,
    }
    const exchange = {
      request: { user },
      incoming: { headers, socket: { encrypted } },
      head: { get: () => undefined },
      base: `/m${base}`,
      url,
      originalUrl: `/m${base}${url}`,
      route: () => ({ params: {}, constraints }),
    }
    const target = splitTarget(url)
    const ask = buildContext(mount, exchange, matchRule(mount, exchange, target.path), target, {
      depth,
    })
    return ask.key + variantOf(ask.vary, headers)
  }

  for (const key of [undefined, '{a}{b}', 'item:{a}:{b}']) {
    it(`differ for different requests, with key: ${key}`, () => {
      const rule = { key, vary: ['Accept-Language'], user: ({ user }) => user }
      const mount = new Mount({ routes: { '/:a/:b': rule } }, { emptyParams: false })
      const owners = new Map()
      const claim = (one) => {
        const made = keyOf(mount, one)
        expect(one).to.deep.equal(owners.get(made) ?? one)
        owners.set(made, one)
      }
      // Each request, then every neighbour that takes one or two of its parts from another.
      fc.assert(
        fc.property(request, request, (one, other) => {
          claim({ ...one })
          const names = Object.keys(one)
          names.forEach((name, at) => {
            const next = names[(at + 1) % names.length]
            claim({ ...one, [name]: other[name] })
            claim({ ...one, [name]: other[name], [next]: other[next] })
          })
          // The same characters, divided elsewhere.
          claim({ ...one, a: `${one.a}1`, b: one.b })
          claim({ ...one, a: one.a, b: `1${one.b}` })
        }),
        { seed: 9111, numRuns: 400 },
      )
      expect(owners.size).to.be.above(5000)
    })
  }
})

describe('a header parser', () => {
  const pieces = [
    '"',
    '\\',
    ',',
    ';',
    '=',
    ' ',
    '\t',
    '-',
    '*',
    '%',
    '%zz',
    '/',
    '?',
    '#',
    '0',
    '9'.repeat(30),
    'W/',
    'bytes=',
    'max-age',
    's-maxage',
    'private',
    'q=',
    'host',
    "'nonce-",
    'Sun, 06 Nov 1994 08:49:37 GMT',
    '__proto__',
    '\ud800',
    'é',
  ]
  const text = fc.oneof(from(pieces, 12), fc.string({ unit: 'binary' }))

  it('never throws on a request', () => {
    check(text, text, (one, two) => {
      expect(isNotModified({ 'if-none-match': one }, 200, { etag: two })).to.be.a('boolean')
      expect(isNotModified({ 'if-modified-since': one }, 200, { lastModified: two })).to.be.a(
        'boolean',
      )
      expect(rangeApplies(one, { etag: two, lastModified: two })).to.be.a('boolean')
      expect(requestDirectivesOf({ 'cache-control': one, pragma: two }).noStore).to.be.a('boolean')
      expect(credentialsIn({ cookie: one }, ['cookie'], glob(two))).to.be.a('number')
      expect(variantOf(varyNames(one), { 'accept-encoding': two })).to.be.a('string')
      expect(variantOf(['accept-encoding'], { 'accept-encoding': two })).to.be.a('string')
      expect(originOf({ headers: { forwarded: one } })).to.be.a('string')
      expect(isOddTarget(one, splitTarget(one).path)).to.be.a('boolean')
    })
  })

  it('never throws on a response, and gives a finite lifetime or none', () => {
    const names = [
      'cache-control',
      'cdn-cache-control',
      'expires',
      'date',
      'age',
      'cache-tag',
      'surrogate-key',
      'cache-groups',
      'content-security-policy',
    ]
    const value = fc.oneof(text, fc.array(text, { maxLength: 2 }), fc.integer())
    check(fc.dictionary(fc.constantFrom(...names), value), (fields) => {
      const { lifetime = 0, age } = freshnessOf(fields, 0, false)
      expect(lifetime + age).to.be.finite.and.at.least(0)
      expect([...tagsIn(fields), ...noncesIn(fields)]).to.not.include('')
    })
  })

  it('gives a range inside the body, or none', () => {
    const bound = fc.oneof(fc.nat(12).map(String), from(pieces, 1))
    check(bound, bound, fc.nat(10), (first, last, size) => {
      const range = parseRange(`bytes=${first}-${last}`, size)
      return (
        typeof range !== 'object' ||
        (range.first >= 0 && range.first <= range.last && range.last < size)
      )
    })
  })

  it('reads back every date that it could be sent', () => {
    check(
      fc.integer({ min: 0, max: 2 ** 32 }),
      (seconds) => parseDate(new Date(seconds * 1000).toUTCString()) === seconds * 1000,
    )
  })
})

describe('tags and patterns', () => {
  it('any tag is sent as one safe member of a header', () => {
    check(fc.array(fc.string({ unit: 'binary', minLength: 1 }), { minLength: 1 }), (tags) => {
      const sent = {}
      exposeTags({ set: (name, value) => (sent[name] = value), fields: () => sent }, tags, Infinity)
      expect(sent['Cache-Tag']).to.match(/^[\x21-\x7e]+$/)
      expect(sent['Cache-Tag'].split(',')).to.have.length(tags.length)
      expect(sent['Surrogate-Key'].split(' ')).to.have.length(tags.length)
    })
  })

  it('a pattern matches what the same regular expression does', () => {
    check(
      from('ab*', 6),
      from('ab', 8),
      (pattern, tagSet) =>
        glob(pattern)(tagSet) === new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(tagSet),
    )
  })
})
