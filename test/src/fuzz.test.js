import { expect } from 'chai'
import fc from 'fast-check'
import { makeEntry } from '../../dist/src/entry/entry.js'
import { CorruptEntry, decodeEntry, encodeEntry } from '../../dist/src/entry/codec.js'
import { entryRound, PARSERS, PIECES, repetitive } from '../support/parsers.js'
import { seeded } from '../support/random.js'

const check = (...args) => fc.assert(fc.property(...args), { seed: 8, numRuns: 1000 })
const texts = fc.oneof(
  fc.array(fc.constantFrom(...PIECES), { maxLength: 12 }).map((list) => list.join('')),
  fc.string({ unit: 'binary' }),
)
const readVersion = { position: 0 }

// `npm run bench -- parsers` checks that their time is linear.
describe('fuzzing', () => {
  for (const [name, parse] of Object.entries(PARSERS)) {
    it(`never makes the parser of ${name} throw`, () => {
      check(texts, (text) => void expect(() => parse(text)).not.to.throw())
      const random = seeded(8)
      for (let left = 10; left > 0; left--)
        expect(() => parse(repetitive(random)(50_000))).not.to.throw()
    })
  }

  // In quadratic time, each would take hours.
  it('gets through megabytes of white space', () => {
    const blank = '\t'.repeat(4_000_000)
    expect([PARSERS.encodings(blank), PARSERS.secrets(blank)]).to.deep.equal([
      [undefined, false],
      '',
    ])
  })

  const time = fc.integer({ min: 0, max: 2 ** 44 })
  const entries = fc.record({
    tags: fc.array(texts),
    names: fc.array(texts),
    meta: fc.record({ kind: texts }, { noNullPrototype: true }),
    source: fc.constant({ costMs: 1 }),
    body: fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    softened: fc.boolean(),
    ...Object.fromEntries(
      ['createdAt', 'staleAt', 'staleWhileRevalidate', 'staleIfError', 'revalidateFor'].map(
        (name) => [name, time],
      ),
    ),
  })
  const encode = (content) =>
    encodeEntry('key', makeEntry({ ...content, readVersion }), { epoch: 'e', counter: 7 }, 0)

  it('reads back every entry that was written', () => {
    check(
      entries,
      (content) =>
        void expect(decodeEntry('key', encode(content), readVersion, 0).entry).to.deep.include({
          ...content,
        }),
    )
  })

  it('refuses every entry that was cut short or has a bit changed', () => {
    check(entries, fc.nat(), fc.nat(7), (content, place, bit) => {
      const bytes = encode(content)
      const at = place % bytes.length
      expect(() => decodeEntry('key', bytes.subarray(0, at), readVersion, 0)).to.throw(CorruptEntry)
      bytes[at] ^= 1 << bit
      expect(() => decodeEntry('key', bytes, readVersion, 0)).to.throw(CorruptEntry)
    })
  })

  it('refuses an entry with a good checksum and a description of another shape', () => {
    const good = ['e', ['t'], ['k'], { costMs: 1 }, {}]
    expect(
      decodeEntry('key', entryRound(JSON.stringify(good)), readVersion, 0).position.epoch,
    ).to.equal('e')
    for (const at of good.keys()) {
      for (const wrong of [null, 7, [7]]) {
        expect(() =>
          decodeEntry('key', entryRound(JSON.stringify(good.with(at, wrong))), readVersion, 0),
        ).to.throw(CorruptEntry)
      }
    }
  })
})
