// Compares what is cached with what the database says after every random write. FORUM_SEEDS=50 tries
// more seeds, and FORUM_FROM says where they begin.
import { expect } from 'chai'
import { Relation } from '../../dist/src/sql/catalog/relation.js'
import { Reach } from '../../dist/src/sql/plan/reach.js'
import { ResultValues } from '../../dist/src/sql/values.js'
import { WriteTags } from '../../dist/src/sql/write-tags.js'
import { later } from '../support/cleanup.js'
import { describeWith } from '../support/process.js'
import { describeEachPostgres } from '../support/servers.js'
import { times } from '../support/wait.js'
import { compareForum } from './compare-forum.js'

const { FORUM_SEEDS = 2, FORUM_FROM = 1 } = process.env

describeEachPostgres('precise invalidation', (version) => {
  for (const seed of times(
    Number(FORUM_SEEDS),
    (at) => 2 * (Number(FORUM_FROM) + at) + (version % 2),
  )) {
    it(`gives no old read, and keeps most that did not change, with seed ${seed}`, async () => {
      const { old, keptShare } = await compareForum(seed)
      expect(old, JSON.stringify(old, null, 1)).to.equal(undefined)
      expect(keptShare).to.be.above(0.6)
    })
  }
})

describeWith('initdb')('the comparison of random reads', () => {
  const nothing = () => () => []
  /** Each rule, with a seed whose first writes need it, and a narrower one to put in its place. */
  const NARROWED = {
    'every read is plain': [1, Reach, 'isPlain', () => () => true],
    'every joined table only adds to rows': [
      1,
      Reach,
      'isAttached',
      () => (one) => one.kind !== 'rows',
    ],
    'every condition matters only in returned rows': [1, Reach, 'hangsOn', () => () => true],
    'a condition passes through LIMIT': [1, Reach, 'takesConditions', () => () => true],
    'every join follows a foreign key': [1, Relation, 'pointsAt', () => () => true],
    'one of the returned rows is left out': [
      1,
      ResultValues,
      'at',
      (real) =>
        function (...args) {
          return real.apply(this, args)?.slice(1)
        },
    ],
    'a write knows which row it changed, though it does not': [
      1,
      WriteTags,
      'updated',
      (real) =>
        function (columns, before, after) {
          real.call(this, columns, (one) => before(one) ?? [], after)
        },
    ],
    'an insert drops nothing': [1, WriteTags, 'inserted', nothing],
    'a delete drops nothing': [1, WriteTags, 'deleted', nothing],
    'a row never moves to another value': [
      4,
      WriteTags,
      'updated',
      (real) =>
        function (columns, before) {
          real.call(this, columns, before, before)
        },
    ],
    'a generated column never changes': [
      1,
      WriteTags,
      'updated',
      (real) =>
        function (columns, ...rest) {
          real.call(
            this,
            columns?.filter((one) => one !== 'sum'),
            ...rest,
          )
        },
    ],
  }
  for (const [rule, [seed, { prototype }, method, narrowed]] of Object.entries(NARROWED)) {
    it(`finds an old read if ${rule}`, async () => {
      const real = prototype[method]
      prototype[method] = narrowed(real)
      later(() => (prototype[method] = real))
      expect((await compareForum(seed, 40)).old).not.to.equal(undefined)
    })
  }
})
