import { expect } from 'chai'
import { Comparisons } from '../../dist/src/checking/comparisons.js'
import { CLOCK, differencesOf } from '../../dist/src/checking/sample.js'
import { newCache } from '../support/caches.js'
import { watchChecks } from '../support/checks.js'
import { times } from '../support/wait.js'

const NOON = Date.UTC(2030, 0, 1, 12)

function ofText(text, at = 0) {
  const body = Buffer.from(text)
  return { status: 200, body, ran: [at, at], decode: () => body }
}

const ofData = (data, text = JSON.stringify(data)) => ({ ...ofText(text), decode: () => data })
const prices = (last) => times(20_000, (id) => ({ id, price: id === 19_999 ? last : 1 }))

function compare(cached, real) {
  const work = differencesOf(cached, real)
  for (let slices = 1; ; slices++) {
    const { done, value } = work.next()
    if (done) return { slices, found: value, parts: [...value.keys()] }
  }
}

describe('comparing two answers', () => {
  it('takes one slice if they are small or equal', () => {
    expect(compare(ofData({ a: 1 }), ofData({ a: 2 })).slices).to.equal(1)
    expect(compare(ofData(prices(1)), ofData(prices(1))).slices).to.equal(1)
  })

  it('takes many slices for large JSON, and still names the field', () => {
    const { slices, parts } = compare(ofData(prices(1)), ofData(prices(2)))
    expect(parts).to.deep.equal(['$[*].price'])
    expect(slices).to.be.above(50)
  })

  it('takes many slices for large text', () => {
    const [cached, real] = ['a', 'b'].map((last) => ofText('x'.repeat(2 ** 22) + last))
    const { slices, parts } = compare(cached, real)
    expect(parts).to.deep.equal(['body'])
    expect(slices).to.be.above(100)
  })

  it('recognizes the time of the run wherever a long text is cut', () => {
    for (let before = 32_750; before < 32_775; before++) {
      const [cached, real] = [NOON, NOON + 5000].map((at) =>
        ofText(`${'x'.repeat(before)} ${at} x`, at),
      )
      expect([...compare(cached, real).found]).to.deep.equal([['body', CLOCK]])
    }
  })

  it('sees a difference in very deep data, and ends on a cycle', () => {
    const deep = (leaf) => times(40, String).reduce((inner) => ({ a: inner }), leaf)
    expect(compare(ofData(deep({ b: 1 })), ofData(deep({ c: 1 }))).parts).to.deep.equal([
      `$${'.a'.repeat(16)}`,
    ])
    const [one, other] = [1, 2].map((n) => {
      const node = { n }
      return ofData(Object.assign(node, { left: node, right: node }), String(n))
    })
    expect(compare(one, other).parts).to.deep.equal(['$.n'])
  })

  it('skips a large pair while 64 MiB are waiting, and takes more afterwards', async () => {
    const comparisons = new Comparisons()
    const [cached, real] = [1, 2].map((n) => ofData({ n }, String(n).repeat(2 ** 23)))
    const outcomes = []
    const run = () => comparisons.run(cached, real, (found) => outcomes.push(found?.size))
    times(5, run)
    expect(outcomes).to.deep.equal([undefined])
    await comparisons.drain()
    run()
    await comparisons.drain()
    expect(outcomes).to.deep.equal([undefined, 1, 1, 1, 1, 1])
  })

  it('reports a large difference even if the cache is closed before it is found', async () => {
    const cache = newCache()
    const { events } = watchChecks(cache, cache.clock)
    for (const last of [1, 2])
      await cache.getOrSet('prices', () => prices(last), { ttl: '1m', mode: 'shadow' })
    await cache.close()
    expect(events.map(({ differences }) => differences)).to.deep.equal([['$[*].price']])
  })
})
