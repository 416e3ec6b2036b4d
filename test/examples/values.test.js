import { expect } from 'chai'
import { newMongoDatabase } from '../support/mongo.js'
import { describeWith, itWith, run } from '../support/process.js'
import { newDatabase } from '../support/servers.js'

const output = (name, env) =>
  run(process.execPath, [`examples/${name}.js`], { env: { ...process.env, ...env } })

describe('the example', () => {
  it('of functions runs one query for a herd', async () => {
    const text = await output('functions')
    expect(text.match(/(?<=queries: )\d+/g)).to.deep.equal(['1', '1', '2'])
    expect(text).to.include('TimeoutError').and.include('{"checkout":true}')
  })

  itWith('better-sqlite3')('of tiers finds a report on disk after a restart', async () => {
    const sources = (await output('tiers')).match(/(?<=came from ).*/g)
    expect(sources).to.deep.equal([
      'its loader',
      'memory',
      'its loader',
      'sqlite',
      'memory',
      'its loader',
    ])
  })

  itWith('mongod')('on Mongoose drops only the pages that a write changed', async () => {
    const text = await output('mongoose-blog', { MONGODB_URL: (await newMongoDatabase()).url })
    expect(text.match(/hit|miss/g).join(' ')).to.equal(
      'miss miss miss hit hit hit miss hit hit hit hit miss',
    )
    expect(text).to.include('miss /posts/tea by Anna').and.include('miss /posts/cocoa by Bob')
  })

  describeWith('initdb')('of a database', () => {
    it('sees an UPDATE', async () => {
      const text = await output('database', { DATABASE_URL: (await newDatabase()).url })
      expect(text.match(/a query|\d+/g)).to.deep.equal(['a query', '25', '25', 'a query', '19'])
    })

    it('on an ORM drops only the pages that a write changed', async () => {
      const text = await output('orm-shop', { DATABASE_URL: (await newDatabase()).url })
      expect(text.match(/hit|miss/g).join(' ')).to.equal(
        'miss miss miss hit hit hit miss hit miss hit miss miss',
      )
      expect(text.trim().split('\n').at(-1)).to.match(/"price":19.*"price":12/)
    })
  })
})
