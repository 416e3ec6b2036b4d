import { createHash } from 'node:crypto'
import { ApolloServer } from '@apollo/server'
import { ApolloServerPluginCacheControlDisabled } from '@apollo/server/plugin/disabled'
import { expressMiddleware } from '@as-integrations/express5'
import fastifyApollo from '@as-integrations/fastify'
import { expect } from 'chai'
import compression from 'compression'
import express from 'express'
import fastify from 'fastify'
import mercurius from 'mercurius'
import { clientFor, recordingLogger } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { manualClock } from '../support/clock.js'
import { listen, listenFastify } from '../support/frameworks.js'
import { fromInstalled } from '../support/installed.js'
import { until } from '../support/wait.js'

const SCHEMA = 'type Query { count(pad: String): Int, page: String } type Mutation { add: Int }'
const [COUNT, ADD] = [{ query: '{ count }' }, { query: 'mutation { add }' }]
const BOTH = 'query Read { count } mutation Write { add }'
const JSON_TYPE = { 'Content-Type': 'application/json' }

const byHash = ({ query }) => ({
  extensions: {
    persistedQuery: { version: 1, sha256Hash: createHash('sha256').update(query).digest('hex') },
  },
})

describe('graphqlRule', () => {
  const from = fromInstalled('herdless/express', 'herdless/fastify', 'herdless/graphql')

  async function apollo(resolvers, plugins = [ApolloServerPluginCacheControlDisabled()]) {
    const settings = { allowBatchedHttpRequests: true, stopOnTerminationSignals: false }
    const server = new ApolloServer({ typeDefs: SCHEMA, resolvers, plugins, ...settings })
    await server.start()
    later(() => server.stop())
    return server
  }
  const onFastify = (cache, rule) =>
    fastify().register(from.fastify.httpCache, { cache, routes: { '/graphql': rule } })

  const SERVERS = {
    async 'Apollo Server on Express, parser first'(cache, rule, resolvers, plugins) {
      const mount = from.express.httpCache({ cache, routes: { '/graphql': rule } })
      const server = expressMiddleware(await apollo(resolvers, plugins))
      return listen(
        express()
          .use(express.json({ limit: '1mb' }), mount)
          .use('/graphql', server),
      )
    },
    async 'Apollo Server on Express, inside another mount, parser last'(cache, rule, resolvers) {
      const app = express().use(from.express.httpCache({ cache, ttl: '1h', autoInvalidate: false }))
      const layers = [compression(), express.json({ limit: '1mb' })]
      const server = expressMiddleware(await apollo(resolvers))
      return listen(app.use('/graphql', from.express.httpCache({ cache, ...rule }), layers, server))
    },
    async 'Apollo Server on Fastify'(cache, rule, resolvers) {
      const app = await onFastify(cache, rule)
      return listenFastify(await app.register(fastifyApollo(await apollo(resolvers))))
    },
    async Mercurius(cache, rule, resolvers, options) {
      const app = await onFastify(cache, rule)
      const persistedQueryProvider = mercurius.persistedQueryDefaults.automatic()
      const settings = { allowBatchedQueries: true, ...(options ?? { persistedQueryProvider }) }
      return listenFastify(
        await app.register(mercurius, { schema: SCHEMA, resolvers, ...settings }),
      )
    },
  }

  async function start(server, options, extra) {
    const app = {
      reads: 0,
      count: 0,
      isDown: false,
      clock: manualClock(),
      logger: recordingLogger(),
    }
    const resolvers = {
      Query: {
        count() {
          if (app.isDown) throw new Error('down')
          return (app.reads++, app.count)
        },
        page: () => `${++app.reads}`.repeat(5000),
      },
      Mutation: { add: () => ++app.count },
    }
    const cache = from.herdless.createCache({ clock: app.clock, logger: app.logger })
    const rule = from.graphql.graphqlRule({ ttl: '1m', ...options })
    const client = clientFor(await server(cache, rule, resolvers, extra))
    const parsed = (response) => ({ ...response, json: JSON.parse(response.text) })
    const encoded = ([name, value]) => [
      name,
      typeof value === 'string' ? value : JSON.stringify(value),
    ]
    return Object.assign(app, {
      post: (body, headers, search = '') =>
        client
          .post(`/graphql${search}`, { ...JSON_TYPE, ...headers }, { body: JSON.stringify(body) })
          .then(parsed),
      get: (fields) =>
        client
          .get(`/graphql?${new URLSearchParams(Object.entries(fields).map(encoded))}`, JSON_TYPE)
          .then(parsed),
      isCached: async (body) => (await app.post(body)).cache?.startsWith('hit') ?? false,
    })
  }

  for (const [name, server] of Object.entries(SERVERS)) {
    describe(`on ${name}`, () => {
      it('caches queries by POST and by GET, and none drops another', async () => {
        const app = await start(server)
        const query = 'query ($pad: String) { count(pad: $pad) }'
        for (let round = 0; round < 2; round++) {
          for (const pad of ['a', 'b']) await app.post({ query, variables: { pad } })
          expect((await app.get(COUNT)).json).to.deep.equal({ data: { count: 0 } })
        }
        expect(app.reads).to.equal(3)
      })

      it('runs every mutation, and each invalidates the queries', async () => {
        const app = await start(server)
        for (const count of [1, 2]) {
          await Promise.all([app.post(COUNT), app.get(COUNT)])
          expect((await app.post(ADD)).json.data.add).to.equal(count)
          for (const ask of [app.post, app.get])
            expect((await ask(COUNT)).json.data).to.eql({ count })
        }
      })

      it('lets tags take the place of that', async () => {
        const tags = ({ body }) => (body.query.includes('count') ? 'count' : undefined)
        const app = await start(server, { tags, autoInvalidate: false, invalidates: ['count'] })
        for (const body of [COUNT, { query: '{ page }' }, ADD]) await app.post(body)
        expect([await app.isCached(COUNT), await app.isCached({ query: '{ page }' })]).to.eql([
          false,
          true,
        ])
      })

      it('stores no result with errors, alone or in a batch', async () => {
        const app = await start(server)
        for (const body of [COUNT, [{ query: '{ page }' }, COUNT]]) {
          app.isDown = true
          expect((await app.post(body)).text).to.include('down')
          app.isDown = false
          expect((await app.post(body)).text).not.to.include('down')
          expect(await app.isCached(body)).to.equal(true)
        }
      })

      it('takes a batch with a mutation for a write', async () => {
        const app = await start(server)
        await app.post(COUNT)
        for (const count of [1, 2])
          expect((await app.post([COUNT, ADD])).json[1].data.add).to.equal(count)
        expect((await app.post(COUNT)).json.data.count).to.equal(2)
      })

      it('invalidates for a mutation whose batch also has a broken query', async () => {
        const app = await start(server)
        await app.post(COUNT)
        await app.post([ADD, { query: '{ nothing }' }])
        expect((await app.post(COUNT)).json.data.count).to.equal(1)
      })

      it('goes by operationName, and not by words in a comment', async () => {
        const app = await start(server)
        const read = { query: `# mutation\n${BOTH}`, operationName: 'Read' }
        expect([await app.isCached(read), await app.isCached(read)]).to.deep.equal([false, true])
        for (let turn = 0; turn < 2; turn++) await app.post({ ...read, operationName: 'Write' })
        expect((await app.post(read)).json.data.count).to.equal(2)
      })

      it('takes a name in the URL for a label, unless it could choose a mutation', async () => {
        const app = await start(server)
        const read = { query: BOTH, operationName: 'Read' }
        const post = (body, name) => app.post(body, {}, `?operationName=${name}`)
        await app.post(read)
        expect((await post(read, 'Read')).cache).to.match(/^hit/)
        await post({ query: 'query Page { page }' }, 'Page')
        await post({ query: '{ page }' }, 'Other')
        expect(await app.isCached(read)).to.equal(true)
        await post(read, 'Write')
        expect(await app.isCached(read)).to.equal(false)
        await post({ ...read, operationName: 'Write' }, 'Read')
        expect((await app.post(read)).json.data.count)
          .to.equal(app.count)
          .and.to.be.above(0)
      })

      it('knows an automatic persisted query by its hash, and its first try drops nothing', async () => {
        const app = await start(server)
        const other = { query: '{ page }' }
        await app.post(other)
        expect((await app.post(byHash(COUNT))).text).to.include('PersistedQueryNotFound')
        expect(await app.isCached(other)).to.equal(true)
        await app.post({ ...COUNT, ...byHash(COUNT) })
        for (const ask of [app.post, app.get]) {
          await ask(byHash(COUNT))
          expect((await ask(byHash(COUNT))).cache).to.match(/^hit/)
        }
        await app.post({ ...ADD, ...byHash(ADD) })
        for (const count of [2, 3]) {
          await app.post(byHash(ADD))
          expect((await app.get(byHash(COUNT))).json.data).to.deep.equal({ count })
        }
      })

      it('stores no mutation by GET, and drops nothing for a broken query', async () => {
        const app = await start(server)
        await app.post(COUNT)
        expect((await app.get(ADD)).status).to.equal(405)
        expect((await app.post({ query: '{ count' })).status).to.equal(400)
        expect(await app.isCached(COUNT)).to.equal(true)
      })

      it('tells a query from a mutation past the limit on bodies too', async () => {
        const app = await start(server)
        const padded = (body) => ({ ...body, variables: { pad: 'x'.repeat(100_000) } })
        await app.post(COUNT)
        await app.post(padded(COUNT))
        expect(await app.isCached(COUNT)).to.equal(true)
        await app.post(padded(ADD))
        expect((await app.post(COUNT)).json.data.count).to.equal(1)
      })

      it('refreshes a stale query, and gives large results to clients that take gzip', async () => {
        const app = await start(server, { staleWhileRevalidate: '1h' })
        const page = async () =>
          (await app.post({ query: '{ page }' }, { 'Accept-Encoding': 'gzip' })).json.data.page[0]
        expect([await page(), await page()]).to.deep.equal(['1', '1'])
        app.clock.advance(61_000)
        expect(await page()).to.equal('1')
        await until(async () => (await page()) === '2')
        // Apollo Server copies the headers into a map of its own, which is reported.
        const lines = app.logger.lines.filter(({ message }) => !/copied all/.test(message))
        expect([app.reads, lines]).to.deep.equal([2, []])
      })
    })
  }

  it('invalidates for a mutation by GET that a server does carry out', async () => {
    const lenient = (cache, rule, { Query, Mutation }) => {
      const app = express().use(from.express.httpCache({ cache, routes: { '/graphql': rule } }))
      const isMutation = (req) => req.query.query === ADD.query
      return listen(
        app.use((req, res) => res.json({ data: isMutation(req) ? Mutation.add() : Query.count() })),
      )
    }
    const app = await start(lenient)
    for (const count of [1, 2]) {
      await app.get(COUNT)
      expect([(await app.get(ADD)).json.data, (await app.get(COUNT)).json.data]).to.eql([
        count,
        count,
      ])
    }
  })

  it("caches Mercurius's prepared queries if it is given their texts, and else none", async () => {
    const persistedQueries = { read: COUNT.query, write: ADD.query }
    for (const persisted of [(id) => persistedQueries[id], undefined]) {
      const app = await start(SERVERS.Mercurius, { persisted }, { persistedQueries })
      const [read, write] = ['read', 'write'].map((query) => ({ query, persisted: true }))
      await app.post(read)
      expect(await app.isCached(read)).to.equal(Boolean(persisted))
      for (let turn = 0; turn < 2; turn++) await app.post(write)
      expect((await app.post(read)).json.data.count).to.equal(2)
    }
  })

  it("does not take the public of a server's hint for leave to share", async () => {
    const hinted = (cache, rule) => {
      const app = express().use(from.express.httpCache({ cache, routes: { '/graphql/*': rule } }))
      const answer = (req, res) =>
        res.set('Cache-Control', 'max-age=30, public').json({ data: req.get('Authorization') })
      return listen(app.use(answer))
    }
    const app = await start(hinted)
    for (const user of ['ada', 'bob'])
      expect((await app.post(COUNT, { Authorization: user })).json.data).to.equal(user)
  })

  it("obeys Apollo's default no-store, and says how to turn that off", async () => {
    const app = await start(SERVERS['Apollo Server on Express, parser first'], {}, [])
    expect([await app.isCached(COUNT), await app.isCached(COUNT)]).to.deep.equal([false, false])
    expect(app.logger.lines).to.have.length(1)
    expect(app.logger.lines[0].message).to.include('ApolloServerPluginCacheControlDisabled')
  })
})
