import { expect } from 'chai'
import fc from 'fast-check'
import {
  EVERYTHING,
  invalidationOf,
  patternTest,
  requestedInvalidation,
  tagPattern,
  tagSetOf,
} from '../../dist/src/entry/invalidation.js'
import { InvalidationLog } from '../../dist/src/engine/invalidation-log.js'
import { times } from '../support/wait.js'

const entryOf = (log, targets) => ({
  ...tagSetOf(targets),
  checkedTo: log.position,
  staleAt: Infinity,
})
const entryIn = (log, tags) => entryOf(log, { tags })
const ofPatterns = (patterns, soft = false) => ({ tags: [], patterns, soft, all: false })

/** Makes the log discard everything that it holds. */
const overflow = (log, count = 40_000, at = 0) =>
  log.record(invalidationOf({ tags: times(count, (index) => `once:${index}`) }), at)

describe('the invalidation log', () => {
  it('admits an entry exactly while none of its tags was invalidated after it', () => {
    const tags = fc.subarray(['a', 'b', 'c', 'a:1'], { minLength: 1 })
    const steps = fc.array(fc.tuple(fc.constantFrom('fill', 'hard', 'soft'), tags), {
      maxLength: 30,
    })
    const property = fc.property(steps, (list) => {
      const log = new InvalidationLog()
      const made = []
      for (const [kind, tags] of list) {
        if (kind === 'fill') made.push({ tags, entry: entryIn(log, tags) })
        else {
          log.record(invalidationOf({ tags, soft: kind === 'soft' }), 5)
          for (const one of made) one[kind] ||= one.tags.some((tag) => tags.includes(tag))
        }
      }
      for (const { entry, hard, soft } of made) {
        expect(log.isValid(entry)).to.equal(!hard)
        if (!hard) expect(entry.staleAt).to.equal(soft ? 5 : Infinity)
      }
    })
    fc.assert(property, { seed: 1 })
  })

  const text = (...letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 4 })
  const [name, wildcard] = [text(...'aB1/:'), text(...'aB1/:**')]
  const names = fc.array(name, { maxLength: 2 })
  const targets = fc.record({ tags: names, paths: names, keys: names })
  const invalidation = fc.oneof(
    targets.map(invalidationOf),
    wildcard.map((one) => ofPatterns([one])),
    wildcard.map((one) => ofPatterns([tagPattern([one])])),
  )
  const history = fc.array(fc.tuple(targets, invalidation), { minLength: 10, maxLength: 40 })

  /** Gives each entry with the position of the first invalidation that covers it. */
  function play(log, steps) {
    const made = []
    for (const [own, { tags, patterns }] of steps) {
      made.push({ entry: entryOf(log, own), first: Infinity })
      log.record({ tags, patterns, soft: false, all: false }, 0)
      const covers = (entry) =>
        tags.some((tag) => entry.tags.includes(tag)) ||
        patterns.some((pattern) => patternTest(pattern)(entry))
      for (const one of made) if (covers(one.entry)) one.first = Math.min(one.first, log.position)
    }
    return made
  }

  it('finds the same first invalidation as testing every tag and pattern does', () => {
    const property = fc.property(history, (steps) => {
      const log = new InvalidationLog()
      for (const { entry, first } of play(log, steps)) {
        expect(log.firstAfter(entry, entry.checkedTo)).to.equal(first)
        expect(log.isValid(entry)).to.equal(first === Infinity)
      }
    })
    fc.assert(property, { seed: 1 })
  })

  it('never misses or postdates an invalidation that it has discarded', () => {
    const property = fc.property(history, (steps) => {
      const log = new InvalidationLog()
      const covered = play(log, steps).filter(({ first }) => first < Infinity)
      overflow(log)
      for (const { entry, first } of covered) {
        expect(log.firstAfter(entry, entry.checkedTo)).to.be.at.most(first)
        expect(log.isValid(entry)).to.equal(false)
      }
    })
    fc.assert(property, { seed: 1, numRuns: 20 })
  })

  for (const [kind, count, make] of [
    ['tags', 40_000, (index) => ({ tags: [`once:${index}`] })],
    ['patterns', 6000, (index) => ({ pattern: `/once/${index}/*` })],
  ]) {
    it(`discards old ${kind}, and still tells the entries that they covered from others`, () => {
      const log = new InvalidationLog()
      const entries = [
        entryIn(log, ['x']),
        entryOf(log, { tags: ['once:7'], paths: ['/once/7/a'] }),
        entryOf(log, { tags: ['once:99999'], paths: ['/once/99999/a'] }),
        entryIn(log, ['y']),
      ]
      log.record(invalidationOf({ tags: ['x'] }), 0)
      entries.push(entryIn(log, ['x']))
      for (let index = 0; index < count; index++) log.record(requestedInvalidation(make(index)), 0)
      expect(entries.map((one) => log.isValid(one))).to.deep.equal([false, false, true, true, true])
    })
  }

  it('keeps a burst that fills its summary from affecting other kinds of tag', () => {
    const log = new InvalidationLog()
    const covered = times(400, (index) => entryIn(log, [`once:${index * 1000}`]))
    const other = entryOf(log, { tags: ['pg', 'pg:sales:*', 'item:1'], paths: ['/report'] })
    overflow(log, 400_000)
    expect(covered.filter((entry) => log.isValid(entry))).to.deep.equal([])
    expect(log.isValid(other)).to.equal(true)
  })

  it('counts a discarded soft invalidation as a hard one', () => {
    const log = new InvalidationLog()
    const entry = entryIn(log, ['x'])
    log.record(invalidationOf({ tags: ['x'], soft: true }), 0)
    overflow(log)
    expect(log.isValid(entry)).to.equal(false)
  })

  it('keeps an invalidation of everything in force after a burst', () => {
    const log = new InvalidationLog()
    const before = entryIn(log, ['x'])
    log.record(EVERYTHING, 0)
    const after = entryIn(log, ['x'])
    overflow(log)
    expect([log.isValid(before), log.isValid(after)]).to.deep.equal([false, true])
  })

  it('knows when a discarded tag was heard of, and that it was named', () => {
    const log = new InvalidationLog()
    log.record(invalidationOf({ tags: ['x'] }), 5)
    overflow(log, 40_000, 9)
    const heardAt = (tag) => log.lastHeardAt(tagSetOf({ tags: [tag] }))
    expect(['x', 'once:1', 'y'].map(heardAt)).to.deep.equal([5, 9, -Infinity])
    expect([log.hasRecord('tx', 0), log.hasRecord('tx', 1)]).to.deep.equal([true, false])
  })

  it('checks an entry against 1,000 patterns in a few steps', () => {
    const log = new InvalidationLog()
    const entry = entryOf(log, { paths: ['/users/1000/orders'] })
    log.record(ofPatterns(times(1000, (id) => `/users/${id}/*`)), 0)
    expect(log.isValid(entry)).to.equal(true)
    expect(log.steps).to.be.below(10)
  })
})
