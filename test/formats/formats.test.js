// The fixtures are what real servers held after `fill`. They stand for users' data, so one is never
// rewritten: a new format, or one with new fields, gets a new folder, which is filled by
// `NEW_FIXTURES=2 npx mocha -g 'stored in'`.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { expect } from 'chai'
import { startApp } from '../support/app.js'
import { frameworks } from '../support/frameworks.js'
import { describeWith } from '../support/process.js'
import { healthy, patient } from '../support/stores.js'
import { BACKENDS } from './backends.js'

const NEEDS = {
  redis: 'redis-server',
  memcached: 'memcached',
  keyv: 'initdb',
  sqlite: 'better-sqlite3',
}
const CENTURY = '36500d'
const GERMAN = { 'Accept-Language': 'de', Host: 'shop.test' }
const VALUE = { name: 'Wasserkocher ☃', sizes: [1, 1.7], stock: null }

const fixtures = new URL('fixtures/', import.meta.url)
// The other folders have test files of their own.
const formats = readdirSync(fixtures).filter((folder) => /^\d/.test(folder))

function start(store) {
  const options = () => ({ store, consistency: 'eventual', breaker: patient })
  const handler = ({ header }) => (
    header('Vary', 'Accept-Language'),
    header('Link', '</next>'),
    'Grüße'
  )
  return startApp(
    frameworks[1],
    { options, ready: healthy },
    { ttl: CENTURY, tags: ['old'] },
    handler,
  )
}

async function fill(app) {
  await app.get('/page?b=2&a=1', GERMAN).then(app.idle)
  await app.cache.getOrSet('value', () => VALUE, { ttl: CENTURY, tags: ['old'] }).then(app.idle)
  await app.cache.close()
}

for (const [name, backend] of Object.entries(BACKENDS)) {
  describeWith(NEEDS[name] ?? 'sh')(`what was stored in ${name}`, () => {
    const version = process.env.NEW_FIXTURES
    if (version) {
      it(`is written down as format ${version}`, async () => {
        const { store, dump } = await backend()
        await fill(await start(store))
        mkdirSync(new URL(version, fixtures), { recursive: true })
        writeFileSync(
          new URL(`${version}/${name}.json`, fixtures),
          JSON.stringify(await dump(), null, 2),
          { flag: 'wx' },
        )
        expect(readdirSync(new URL(version, fixtures))).to.include(`${name}.json`)
      })
    }

    for (const folder of version ? [version] : formats) {
      it(`in format ${folder} opens whole, and can be invalidated`, async () => {
        const { store, restore } = await backend()
        await restore(JSON.parse(readFileSync(new URL(`${folder}/${name}.json`, fixtures))))
        const app = await start(store)
        const { status, text, headers } = await app.get('/page?a=1&b=2', GERMAN)
        expect([app.runs, status, text, headers.link]).to.deep.equal([0, 200, 'Grüße', '</next>'])
        expect(await app.cache.get('value')).to.deep.equal(VALUE)
        await app.cache.invalidate({ tags: ['old'] })
        await app.get('/page?a=1&b=2', GERMAN)
        expect([app.runs, await app.cache.has('value')]).to.deep.equal([1, false])
      })
    }
  })
}
