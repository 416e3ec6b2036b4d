import { execFileSync } from 'node:child_process'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { metrics } from '@opentelemetry/api'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import { expect } from 'chai'
import express from 'express'
import fastify from 'fastify'
import { memoryStore } from 'herdless'
import { httpCache } from 'herdless/express'
import { prometheusCollector } from 'herdless/prometheus'
import { statsdCollector } from 'herdless/statsd'
import { StatsD } from 'hot-shots'
import { Counter, Registry } from 'prom-client'
import { METRICS } from '../../dist/src/telemetry/metrics.js'
import { clientFor, counting, startApp } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { frameworks, listen, listenFastify } from '../support/frameworks.js'
import { describeWith, launch, root } from '../support/process.js'
import { freePort } from '../support/redis.js'
import { memory } from '../support/stores.js'
import { startTracing } from '../support/tracing.js'
import { gate, times, until } from '../support/wait.js'

/** An app, and a function that makes one of everything happen in it. */
async function startBusy(collectors, name = 'shop') {
  let step
  const handlers = {
    '/p/:id': (context) => (app.clock.advance(100), step(context)),
    'PUT /p/:id': () => 'done',
  }
  const cdn = { purge() {}, perSecond: 1000 }
  const cache = { name, cdn, store: memoryStore({ maxEntries: 2 }), metrics: { collectors } }
  const app = await startApp(
    frameworks[1],
    memory,
    { ttl: '1m', staleWhileRevalidate: '1h' },
    handlers,
    { cache },
  )
  async function exercise() {
    step = counting
    for (const id of [1, 2, 3, 3]) await app.get(`/p/${id}`)
    await app.get('/p/3', { 'If-None-Match': '*' })
    await app.get('/p/3', { Cookie: 'a=1' })
    await app.put('/p/2')
    for (const status of [200, 500, 404]) {
      step = (context) => (context.status(status), 'body')
      await app.advance(61_000)
      await app.get('/p/3').then(app.idle)
    }
    step = gate
    const { runs } = app
    const hanging = app.get('/p/9')
    await app.ran(runs + 1)
    await app.advance(20_000)
    hanging.abort()
    for (const value of [1, 1, 2])
      await app.cache.getOrSet('trial', () => (app.clock.advance(5), value), { mode: 'shadow' })
    await app.advance(2000)
    await app.cache.clear()
    await until(() => (app.clock.advance(100), app.cache.health().cdn.queued === 0))
  }
  return Object.assign(app, { exercise })
}

describe('OpenTelemetry metrics', () => {
  it('appear when the app registers a provider, even after the cache was made', async () => {
    const app = await startBusy([], 'otel')
    const reader = new (class extends MetricReader {
      async onForceFlush() {}
      async onShutdown() {}
    })()
    metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }))
    later(() => metrics.disable())
    await app.exercise()
    const [{ scope, metrics: all }] = (await reader.collect()).resourceMetrics.scopeMetrics
    expect(scope.name).to.equal('herdless')
    expect(all.map(({ descriptor }) => descriptor.name)).to.have.members(
      Object.keys(METRICS).map((name) => `herdless.${name}`),
    )
    const { dataPoints } = all.find(({ descriptor }) => descriptor.name === 'herdless.requests')
    expect(
      dataPoints.find(({ attributes }) => attributes['herdless.result'] === 'hit'),
    ).to.deep.include({
      value: 2,
      attributes: {
        'herdless.cache': 'otel',
        'http.route': '/p/:id',
        'herdless.result': 'hit',
        'herdless.tier': 'memory',
      },
    })
  })
})

describe('herdless/prometheus', () => {
  it("joins the app's registry, with each cache under its name", async () => {
    const registry = new Registry()
    new Counter({ name: 'own_total', help: 'Own', registers: [registry] }).inc()
    for (const name of ['one', 'two'])
      await (await startBusy([prometheusCollector({ registry })], name)).exercise()
    const text = await registry.metrics()
    expect(text).to.include('own_total 1')
    for (const name of ['one', 'two']) {
      expect(text).to.include(
        `herdless_requests_total{cache="${name}",route="/p/:id",result="hit",reason="none",tier="memory"} 2`,
      )
      expect(text).to.include(`herdless_purges_total{cache="${name}",outcome="succeeded"}`)
      expect(text).to.include(
        `herdless_errors_total{cache="${name}",operation="handler",tier="none",type="500"} 1`,
      )
    }
  })

  it('serves its own handler in Express and Fastify, and is never cached', async () => {
    const { handler } = prometheusCollector()
    const ports = [
      await listen(
        express()
          .use(httpCache({ ttl: '1m' }))
          .get('/metrics', handler),
      ),
      await listenFastify(fastify().get('/metrics', handler)),
    ]
    for (const port of ports) {
      const { text, headers } = await clientFor(port).get('/metrics')
      expect(text).to.include('# TYPE herdless_requests_total counter')
      expect(headers).to.include({
        'cache-control': 'no-store',
        'content-type': 'text/plain; version=0.0.4; charset=utf-8',
      })
    }
  })

  for (const framework of frameworks.slice(1)) {
    it(`keeps span names and label values few over thousands of URLs and tags, on ${framework.name}`, async () => {
      const exporter = new InMemorySpanExporter()
      later(startTracing({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).stop)
      const collector = prometheusCollector()
      const rule = { ttl: '1m', tags: (req) => req.url }
      const extras = { cache: { metrics: { collectors: [collector] } }, prefixes: ['/t/:tenant'] }
      const app = await startApp(framework, memory, rule, { '/p/:id': counting }, extras)
      for (let batch = 0; batch < 20; batch++) {
        await Promise.all(
          times(100, (index) =>
            app.get(`/t/x${batch}/${index % 4 ? 'p' : 'absent'}/x${index}?q=x${index}`),
          ),
        )
      }
      const spans = exporter
        .getFinishedSpans()
        .filter(({ instrumentationScope }) => instrumentationScope.name === 'herdless')
      const texts = new Set(
        spans.flatMap(({ name, attributes }) => [
          name,
          ...Object.values(attributes).filter((value) => typeof value === 'string'),
        ]),
      )
      const labels = new Set((await collector.registry.metrics()).match(/(?<!le)="[^"]*"/g))
      expect(spans.length).to.be.above(2000)
      expect(Math.max(texts.size, labels.size)).to.be.below(15)
      expect([...texts, ...labels].join()).to.not.match(/x\d/)
    })
  }

  describeWith('promtool')('with the real Prometheus', () => {
    it('passes promtool', async () => {
      const collector = prometheusCollector()
      await (await startBusy([collector])).exercise()
      const input = await collector.registry.metrics()
      expect(
        input.match(/^herdless_\w+(?={)/gm).filter((name, at, all) => all.indexOf(name) === at),
      ).to.have.length(Object.keys(METRICS).length + 2)
      expect(
        execFileSync('sh', ['-c', 'promtool check metrics 2>&1'], { input, encoding: 'utf8' }),
      ).to.equal('')
    })

    it('is scraped, and gives a figure for every query of the Grafana dashboard', async function () {
      this.timeout(90_000)
      const collector = prometheusCollector()
      const app = await startBusy([collector])
      const folder = mkdtempSync(join(tmpdir(), 'herdless-prometheus-'))
      later(() => rmSync(folder, { recursive: true }))
      const target = {
        job_name: 'app',
        scrape_interval: '200ms',
        static_configs: [{ targets: [`127.0.0.1:${await listen(collector.handler)}`] }],
      }
      writeFileSync(join(folder, 'config.yml'), JSON.stringify({ scrape_configs: [target] }))
      const port = await freePort()
      const args = [
        '--config.file=config.yml',
        '--storage.tsdb.path=data',
        `--web.listen-address=127.0.0.1:${port}`,
      ]
      await launch('prometheus', args, { cwd: folder }).printed(/ready to receive/)
      async function query(expression) {
        const { text } = await clientFor(port).get(
          `/api/v1/query?query=${encodeURIComponent(expression)}`,
        )
        const { error, data } = JSON.parse(text)
        expect(error, expression).to.equal(undefined)
        return data.result.map(({ value }) => Number(value[1]))
      }
      // A rate needs a counter to grow between two scrapes.
      for (const round of [1, 2]) {
        await app.exercise()
        await until(
          async () => (await query('sum(herdless_wait_timeouts_total)'))[0] === round,
          60_000,
        )
      }
      expect(await query('herdless_requests_total{result="hit"}')).to.deep.equal([
        app.cache.stats().hits,
      ])

      const { panels, templating } = JSON.parse(readFileSync(join(root, 'dashboards/grafana.json')))
      const expressions = panels.flatMap(({ targets }) => targets.map(({ expr }) => expr))
      expect(expressions).to.have.length.above(12)
      for (const expression of [...expressions, /\((\w+),/.exec(templating.list[1].query)[1]]) {
        const values = await query(
          expression.replaceAll('$cache', 'shop').replaceAll('$__rate_interval', '5m'),
        )
        expect(values.filter(Number.isFinite), expression).to.not.be.empty
      }

      const [{ expr }] = panels.find(({ title }) => title === 'Hit rate by route').targets
      const rates = () =>
        query(expr.replaceAll('$cache', 'shop').replaceAll('$__rate_interval', '5m'))
      let id = 0
      const miss = () => app.cache.getOrSet(`new ${id++}`, () => 1, { name: 'never hit' })
      await until(async () => (await miss(), await rates()).includes(0))
    })
  })
})

describe('herdless/statsd', () => {
  async function startServer() {
    const lines = []
    const socket = createSocket('udp4').on('message', (bytes) =>
      lines.push(...bytes.toString().trim().split('\n')),
    )
    await once(socket.bind(0, '127.0.0.1'), 'listening')
    later(() => socket.close())
    const got = (line) =>
      until(() => lines.includes(line), 5000).catch(() => expect(lines).to.include(line))
    return { lines, got, address: { host: '127.0.0.1', port: socket.address().port } }
  }

  it('sends every metric with tags, and what is left when the cache closes', async () => {
    const { lines, got, address } = await startServer()
    const app = await startBusy([statsdCollector({ client: address })])
    await app.exercise()
    await app.cache.close()
    await got('herdless.queued_invalidations:0|g|#cache:shop,tier:memory')
    await got('herdless.requests:2|c|#cache:shop,route:/p/:id,result:hit,reason:none,tier:memory')
    await got('herdless.duration:100|ms|#cache:shop,operation:handler,route:/p/:id,tier:none')
    expect([...new Set(lines.map((line) => /^herdless\.(\w+)/.exec(line)[1]))]).to.have.members(
      Object.keys(METRICS),
    )
  })

  it("puts labels in the name for a server without tags, on the user's client, which stays open", async () => {
    const { got, address } = await startServer()
    const client = new StatsD({ ...address, prefix: 'app.' })
    later(() => client.close())
    const app = await startBusy([statsdCollector({ client, tags: false, interval: '20ms' })])
    await app.get('/p/1', { Cookie: 'a=1' })
    await got('app.herdless.shop.requests._p__id.bypass.cookie.none:1|c')
    await app.cache.close()
    client.increment('after')
    await got('app.after:1|c')
  })
})
