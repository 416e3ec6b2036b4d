import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { createServer } from 'node:tls'
import Ajv from 'ajv'
import { expect } from 'chai'
import express from 'express'
import { loadConfig } from 'herdless/config'
import { httpCache } from 'herdless/express'
import { watchPostgres } from 'herdless/postgres'
import { parse } from 'yaml'
import { clientFor } from '../support/app.js'
import { newCache, readyCache } from '../support/caches.js'
import { certificate } from '../support/certificate.js'
import { later } from '../support/cleanup.js'
import { fileWith, herdless, SAVED_AS } from '../support/command.js'
import { listen } from '../support/frameworks.js'
import { describeWith, itWith, root, run } from '../support/process.js'
import { describeWithRedis, sharedRedis, startSentinel } from '../support/redis.js'
import { newDatabase, startMemcached, startMongo, startS3 } from '../support/servers.js'
import { gate, rejection, times, until } from '../support/wait.js'

const read = (path) => readFileSync(join(root, path), 'utf8')
const EXAMPLE = /```yaml\n(.*?)```/s.exec(read('docs/reference/config.md'))[1]
const isValid = new Ajv().compile(JSON.parse(read('dist/config.schema.json')))

const load = (text, env = {}, name = 'c.yaml') => loadConfig(fileWith(name, text), { env })
const refusal = async (...args) =>
  (await rejection(load(...args))).message.replace(/^herdless: \S*\//, '')
const plain = async (...args) => JSON.parse(JSON.stringify(await load(...args)))

describe('loadConfig', () => {
  describeWithRedis('on Redis', () => {
    describeWith('initdb')('and PostgreSQL', () => {
      it("runs an app from the docs' file", async () => {
        const database = await newDatabase()
        await database.query('CREATE TABLE products (id int)')
        const config = await load(EXAMPLE, {
          REDIS_URL: (await sharedRedis()).url,
          DATABASE_URL: database.url,
        })
        const cache = await readyCache(config.cache)
        await watchPostgres(cache, config.postgres.url, {
          ...config.postgres.options,
          install: true,
        })
        let runs = 0
        const client = clientFor(
          await listen(
            express().use(httpCache({ cache, ...config.http }), (req, res) => res.json(++runs)),
          ),
        )
        await client.get('/products/7')
        expect((await client.get('/products/7')).cache).to.equal('hit; ttl=300')
        await database.query('INSERT INTO products VALUES (7)')
        await until(async () => (await client.get('/products/7')).text === '2')
      })
    })

    it('reaches the primary through Sentinel', async () => {
      const [{ port }] = (await startSentinel()).options.sentinels
      const config = await load(
        `stores: [{ type: redis, sentinel: { name: main, urls: ['redis://127.0.0.1:${port}'] } }]`,
      )
      expect(await (await readyCache(config.cache)).set('k', 1)).to.deep.equal({
        confirmed: true,
        stored: true,
      })
    })
  })

  itWith('openssl')("checks a Cluster's certificate against the name in its URL", async () => {
    const { key, cert } = certificate('DNS:localhost')
    const greeted = gate()
    const server = createServer({ key, cert }, (socket) =>
      socket.on('error', () => {}).once('data', () => (greeted.open(true), socket.destroy())),
    ).listen(0, 'localhost')
    await once(server, 'listening')
    later(() => void server.close())
    const cluster = [`rediss://localhost:${server.address().port}`]
    const stores = [{ type: 'redis', cluster, tls: { ca: String(cert) } }]
    newCache((await load(JSON.stringify({ stores }), {}, 'c.json')).cache)
    expect(await greeted).to.equal(true)
  })

  /** What one cache stores through the file's store, another reads. */
  async function expectShared(store) {
    const text = JSON.stringify({ consistency: 'eventual', stores: [store] })
    const start = async () => readyCache((await load(text, {}, 'c.json')).cache)
    const [one, two] = [await start(), await start()]
    await one.getOrSet('k', () => 'stored').then(one.idle)
    expect(await two.get('k')).to.equal('stored')
  }

  describeWith('memcached')('on memcached', () => {
    it('shares entries', async () =>
      expectShared({ type: 'memcached', servers: (await startMemcached()).address }))
  })

  describeWith('mongod')('on Keyv and MongoDB', () => {
    it('shares entries', async () =>
      expectShared({ type: 'keyv', adapter: '@keyv/mongo', url: await startMongo() }))
  })

  describeWith('initdb')('on Keyv and PostgreSQL', () => {
    it("shares entries, with the adapter's own options", async () => {
      const { url, query } = await newDatabase()
      await expectShared({
        type: 'keyv',
        adapter: '@keyv/postgres',
        url,
        options: { table: 'own' },
      })
      expect((await query('SELECT key FROM own')).rows).not.to.be.empty
    })
  })

  it('imports only Keyv adapters, and names one that is not installed', async () => {
    const named = (adapter) => refusal(`stores: [{ type: keyv, adapter: '${adapter}' }]`)
    expect(await named('./script.js')).to.include('Name a Keyv adapter package')
    expect(await named('@keyv/etcd')).to.include('npm install @keyv/etcd')
  })

  it('takes version, maxConcurrentRuns and softInvalidates', async () => {
    const text = `version: \${RELEASE}
maxConcurrentRuns: { limit: 5, timeout: 2s }
routes:
  /a: { ttl: 1m, maxConcurrentRuns: 2, softInvalidates: [list] }`
    expect(isValid(parse(text))).to.equal(true)
    expect(await plain(text, { RELEASE: '1.10' })).to.nested.include({
      'cache.version': '1.10',
      'cache.maxConcurrentRuns.limit': 5,
      'http.routes./a.maxConcurrentRuns': 2,
    })
  })

  it('shares entries in S3, with credentials from the environment', async () => {
    const { endpoint, region, credentials } = (await startS3()).config
    const given = {
      AWS_ACCESS_KEY_ID: credentials.accessKeyId,
      AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
      AWS_EC2_METADATA_DISABLED: 'true',
    }
    const { env } = process
    process.env = { ...env, ...given, AWS_PROFILE: '' }
    later(() => void (process.env = env))
    await expectShared({ type: 's3', bucket: 'cache', endpoint, region, forcePathStyle: true })
  })

  itWith('better-sqlite3')('makes a router, with a file beside the config', async () => {
    const path = fileWith(
      'c.yaml',
      "stores:\n- type: router\n  prefixes:\n    'a:': { type: sqlite, path: cache.db }\n    '': [{ type: memory }]",
    )
    const cache = await readyCache((await loadConfig(path)).cache)
    expect(cache.health().tiers.map(({ name }) => name)).to.have.members(['sqlite', 'memory'])
    expect(existsSync(join(dirname(path), 'cache.db'))).to.equal(true)
  })

  const asJson = JSON.stringify(parse(EXAMPLE), null, '\t')
  for (const [how, save] of Object.entries(SAVED_AS)) {
    it(`reads YAML and JSON saved with ${how}`, async () => {
      const clean = await plain(EXAMPLE)
      expect(clean.http.routes['/admin/*']).to.equal(false)
      expect([await plain(save(EXAMPLE)), await plain(save(asJson), {}, 'c.json')]).to.deep.equal([
        clean,
        clean,
      ])
    })
  }

  it('reads JSON with comments and trailing commas, and YAML with merges and empty sections', async () => {
    const expected = { routes: { '/a/*': { ttl: '1m' }, '/b/*': { ttl: '1m' } } }
    const json =
      '// a "note"\n{ "routes": { /* two\nlines */ "/a/*": {"ttl":"1m"}, "/b/*": { "ttl": "1m", }, } }'
    const yaml =
      '---\nrules:\n  # ttl: 1m\nroutes:\n  /a/*: &same\n    ttl: 1m\n  /b/*:\n    <<: *same'
    expect([(await load(json, {}, 'c.json')).http, (await load(yaml)).http]).to.deep.equal([
      expected,
      expected,
    ])
    expect((await load('')).cache).to.deep.equal({})
  })

  it('fills in variables as values, of the type that each option takes', async () => {
    const text =
      "name: ${N}\nbreaker:\n  threshold: '${N}'\n  timeout: ${T:-1}s\nrules:\n  host: ${B}\n  clientTtl: ${Z}\n  ignoreCookies: ['${X}', '$${N}']"
    const { cache, http } = await load(text, {
      N: '7',
      B: 'false',
      Z: '0',
      T: '',
      X: "a'], shared: true #",
    })
    expect(cache).to.deep.equal({ name: '7', breaker: { threshold: 7, timeout: '1s' } })
    expect(http).to.deep.equal({
      host: false,
      clientTtl: 0,
      ignoreCookies: ["a'], shared: true #", '${N}'],
    })
  })

  // Each is refused by the schema too, unless it says otherwise.
  for (const [text, message, onlyByChecks] of [
    ['name: a\nrules:\n  ttl: 60', "c.yaml:3: rules.ttl is 60. Give it a unit: '60s'"],
    [
      'routes:\n  /a.b:\n    ttl: 1m\n    tgs: [a]',
      "c.yaml:4: routes['/a.b'].tgs is [ 'a' ]. There is no such option. Did you mean tags?",
    ],
    [
      "routes:\n  /a:\n    tags:\n    - a\n    - '{id}'",
      "c.yaml:5: routes['/a'].tags[1] is '{id}'. The route has no parameter id",
      true,
    ],
    ['routes:\n  /a: {}\n  b: {}', "c.yaml:3: a key of routes is 'b'", true],
    ['routes:\n  /a:\n', "c.yaml:2: routes['/a'] is null. Use a rule"],
    [
      'stores:\n- type: memory\n- type: redis\n  url: redis://a\n  lease: 5',
      'c.yaml:5: stores[1].lease is 5',
    ],
    ['stores:\n- type: redis', 'c.yaml:2: stores[0]: redisStore was given no URL', true],
    ['stores:\n- type: disk', "c.yaml:2: stores[0].type is 'disk'. Use one of memory, redis"],
    [
      '\nstores:\n- { type: memcached, servers: a }',
      "c.yaml:2: stores is [ 'memcached' ]. memcached cannot tell",
      true,
    ],
    ['store: []', 'c.yaml:1: store is []. There is no such option. Did you mean stores?'],
    ['breaker:\n  threshold: 0', 'c.yaml:2: breaker.threshold is 0'],
    ['limits:\n  tags: many', "c.yaml:2: limits.tags is 'many'"],
    [
      'postgres:\n  url: a\n  tables:\n    t:\n      tags: [a]\n      on: [upsert]',
      "c.yaml:6: postgres.tables.t.on[0] is 'upsert'",
    ],
    ['warm:\n  urls:\n  - a', "c.yaml:3: warm.urls[0] is 'a'", true],
    ['\nname: ${ABSENT}', 'c.yaml:2: name needs the environment variable ABSENT', true],
  ]) {
    it(`says ${message}`, async () => {
      expect((await refusal(text)).slice(0, message.length)).to.equal(message)
      expect(isValid(parse(text))).to.equal(onlyByChecks === true)
    })
  }

  it('has a schema that takes the examples', () => {
    for (const text of [EXAMPLE, read('examples/herdless.yaml')])
      expect(isValid(parse(text)), JSON.stringify(isValid.errors)).to.equal(true)
  })

  it('names the line of a file that cannot be parsed', async () => {
    expect(await refusal('name: a\nname: b')).to.equal('c.yaml:2: name is given twice. Keep one.')
    expect(await refusal('rules:\n  tags: [product:{id}]')).to.match(
      /^c.yaml:2: .*Put quotes around/,
    )
    expect(await refusal('{\n"name": "a"\n"rules": {}}', {}, 'c.json')).to.match(
      /^c.json:3: this is not valid JSON/,
    )
    expect(await refusal(Buffer.from('\n# café', 'latin1'))).to.equal(
      'c.yaml:2: this is neither UTF-8 nor UTF-16. Save the file as UTF-8.',
    )
    expect((await rejection(loadConfig('absent.yaml'))).message).to.include(
      'absent.yaml: there is no such file',
    )
  })

  it('shows no variable in an error', async () => {
    for (const text of [
      'name: ${S}',
      'stores:\n- type: redis\n  pasword: x${S}',
      "rules: ['${S}']",
      'stores: { url: "${S}" }',
      'pasword: { a: "${S}" }',
    ]) {
      for (const S of ['hunter2!', "hunter2'. X".repeat(30)])
        expect(await refusal(text, { S })).not.to.include('hunter2')
    }
  })

  it('refuses a file over 10 MiB, an alias bomb, a cycle and endless nesting', async () => {
    expect(await refusal(Buffer.alloc(10 * 2 ** 20 + 1, '#'))).to.include('is over 10 MiB')
    const bomb = [
      'a0: &a0 [x]',
      ...times(30, (n) => `a${n + 1}: &a${n + 1} [${times(9, () => `*a${n}`)}]`),
    ].join('\n')
    const merges = [
      'a0: &a0 { x: 1 }',
      ...times(30, (n) => `a${n + 1}: &a${n + 1} { <<: [${times(9, () => `*a${n}`)}] }`),
    ].join('\n')
    for (const text of [bomb, merges, 'rules: &a { a: *a }', `rules: ${'['.repeat(100_000)}`]) {
      expect(await refusal(text)).to.match(/^c.yaml:\d+: .*(?:expand too far|too deeply)/)
    }
  })

  it('is exported by the command, with defaults and without secrets', async () => {
    const text = `
      stores:
      - { type: redis, url: 'rediss://app:\${S}@host:6380/2', tls: { cert: c, key: '\${S}' } }
      - { type: memcached, servers: 'a:\${S}@m1:1,b:\${S}@m2:1' }
      postgres: { url: 'postgres://host/db?password=\${S}&ssl=true', tables: { tokens: { tags: [a] } } }
      routes: { /token: { ttl: 1m, key: 'k', ignoreCookies: [_ga] } }
      warm: { headers: { X-Mine: '\${S}' } }`
    const { out, err } = await herdless(
      ['export-config', '-f', 'yaml', '-c', fileWith('c.yaml', text)],
      { env: { S: 'hunter2' } },
    )
    const { stores, routes, rules, limits, postgres } = parse(out)
    expect(out + err).not.to.include('hunter2')
    expect([stores[0].url, postgres.url]).to.deep.equal([
      'rediss://app:***@host:6380/2',
      'postgres://host/db?password=***&ssl=true',
    ])
    expect([routes['/token'], postgres.tables.tokens]).to.deep.equal([
      { ttl: '1m', key: 'k', ignoreCookies: ['_ga'] },
      { tags: ['a'] },
    ])
    expect([rules.handlerTimeout, limits.tags]).to.deep.equal(['10s', 256])
  })
})

describe('importing herdless/express', () => {
  it('loads neither the dashboard, the command, the config reader, GraphQL, Nest nor any driver', async () => {
    const hook = fileWith(
      'hook.mjs',
      "import { writeSync } from 'node:fs'\nexport const load = (url, context, next) => (writeSync(1, url + '\\n'), next(url, context))",
    )
    const program = `(await import('node:module')).register('file://${hook}'); await import('herdless/express')`
    const loaded = await run(process.execPath, ['--input-type=module', '-e', program])
    expect(
      [
        ...new Set(loaded.match(/(?<=node_modules\/|dist\/adapters\/)[^/]+|src\/operations/g)),
      ].sort(),
    ).to.deep.equal(['@opentelemetry', 'etag', 'express'])
  })
})
