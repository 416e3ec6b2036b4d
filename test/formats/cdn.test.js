// The fixture is what a SQLite file held after `fill`. It is never rewritten: new fields get a new
// file, which is written by `NEW_CDN_FIXTURE=2 npx mocha test/formats/cdn.test.js`.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { expect } from 'chai'
import { startApp } from '../support/app.js'
import { frameworks } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { healthy, patient } from '../support/stores.js'
import { BACKENDS } from './backends.js'

const fixtures = new URL('fixtures/cdn/', import.meta.url)
const HOST = { Host: 'shop.test' }
const YEAR_S = 365 * 86_400

/** The page uses a value that lasts half as long as the rule would let a CDN keep it. */
async function start(store) {
  const options = () => ({ store, consistency: 'eventual', breaker: patient })
  const rule = { ttl: '73000d', cdnTtl: '73000d' }
  const app = await startApp(frameworks[1], { options, ready: healthy }, rule, () =>
    app.cache.getOrSet('price', () => 'page', { ttl: '36500d' }),
  )
  return app
}

async function fill(app) {
  await app.get('/page', HOST).then(app.idle)
  await app.cache.close()
}

describeWith('better-sqlite3')('what was stored under cdnTtl', () => {
  const version = process.env.NEW_CDN_FIXTURE
  if (version) {
    it(`is written down as ${version}.json`, async () => {
      const { store, dump } = BACKENDS.sqlite()
      await fill(await start(store))
      mkdirSync(fixtures, { recursive: true })
      writeFileSync(new URL(`${version}.json`, fixtures), JSON.stringify(dump()), { flag: 'wx' })
    })
  }

  for (const file of version ? [`${version}.json`] : readdirSync(fixtures)) {
    it(`in ${file} has holdsFor, so a CDN keeps it no longer than the value that it used`, async () => {
      const { store, restore } = BACKENDS.sqlite()
      restore(JSON.parse(readFileSync(new URL(file, fixtures))))
      const app = await start(store)
      const { text, headers } = await app.get('/page', HOST)
      expect([app.runs, text]).to.deep.equal([0, 'page'])
      const seconds = Number(/s-maxage=(\d+)/.exec(headers['cache-control'])[1])
      expect(seconds).to.be.within(1, 100 * YEAR_S)
    })
  }
})
