import { expect } from 'chai'
import fc from 'fast-check'
import {
  invalidationOf,
  requestedInvalidation,
  tagSetOf,
} from '../../dist/src/entry/invalidation.js'
import { InvalidationLog } from '../../dist/src/engine/invalidation-log.js'

const entryIn = (log, tags) => ({
  ...tagSetOf({ tags }),
  checkedTo: log.position,
  staleAt: Infinity,
})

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

  for (const [kind, count, make] of [
    ['tags', 40_000, (index) => ({ tags: [`once:${index}`] })],
    ['patterns', 2000, (index) => ({ pattern: `/once/${index}/*` })],
  ]) {
    it(`forgets old ${kind}, which makes unchecked entries invalid and never valid`, () => {
      const log = new InvalidationLog()
      const [invalidated, unchecked, checked] = [['x'], ['y'], ['y']].map((tags) =>
        entryIn(log, tags),
      )
      log.record(invalidationOf({ tags: ['x'] }), 0)
      for (let index = 0; index < count; index++) {
        log.record(requestedInvalidation(make(index)), 0)
        if (index % 500 === 0) log.isValid(checked)
      }
      expect([invalidated, unchecked, checked].map((entry) => log.isValid(entry))).to.deep.equal([
        false,
        false,
        true,
      ])
    })
  }
})
