import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { buildRelease, missingHistory, RELEASES } from '../formats/releases.js'
import { startShop, TOKEN } from '../support/admin.js'
import { clientFor } from '../support/app.js'
import { herdless } from '../support/command.js'
import { describeDashboard } from '../support/dashboard.js'
import { launch } from '../support/process.js'
import { describeWithRedis, startRedis } from '../support/redis.js'
import { until } from '../support/wait.js'

const APP = `
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node'
import express from 'express'
import { createCache, memoryStore } from 'herdless'
import { admin, traceRecorder } from 'herdless/admin'
import { httpCache } from 'herdless/express'
import { redisStore } from 'herdless/redis'

const traces = traceRecorder()
new NodeTracerProvider({ spanProcessors: [traces] }).register()
const store = [memoryStore(), redisStore(process.argv[2])]
const cache = createCache({ store, breaker: { timeout: '10s' } })
while (cache.health().status !== 'ok') await new Promise((resolve) => setTimeout(resolve, 10))
for (let id = 1; id <= 110; id++) await cache.invalidate({ tags: ['old' + id] })
const server = express()
  .all('/_cache', admin({ cache, token: '${TOKEN}', traces }))
  .use(httpCache({ cache, ttl: '1h' }))
  .get('/old', (req, res) => res.send('from before'))
  .listen(0, '127.0.0.1', () => console.log('Port ' + server.address().port + '.'))
`

async function startOlder(redis) {
  const folder = await buildRelease(RELEASES['0.2.0'])
  // Only its API is used, so its page is not built.
  writeFileSync(
    join(folder, 'dist/adapters/admin/assets.js'),
    "export const html = '', policy = ''",
  )
  writeFileSync(join(folder, 'app.js'), APP)
  const child = launch(process.execPath, [join(folder, 'app.js'), redis.url])
  const port = Number((await child.printed(/Port (\d+)\./))[1])
  return { ...clientFor(port), origin: `http://127.0.0.1:${port}` }
}

// test/formats/releases.test.js says so if the checkout lacks the release.
if (!missingHistory(RELEASES['0.2.0']))
  describeDashboard('the dashboard beside release 0.2.0', (open) => {
    describeWithRedis('on Redis', () => {
      it('counts and pages what that release knows, and works when it answers the API', async () => {
        const redis = await startRedis()
        const older = await startOlder(redis)
        const shop = await startShop({ store: [memoryStore(), redisStore(redis.url)] })
        for (const headers of [{}, {}, {}, { Cookie: 'a=1' }]) await older.get('/old', headers)
        const page = await open(shop)
        await until(async () => /4 50\.0%/.test(await page.rows('Live processes')))
        await page.push('History', 'link')
        await page.push('Next')
        await page.sees('101 to 110 of 110')
        const { out } = await herdless(['stats', '--url', `${older.origin}/_cache`])
        expect(out).to.include('Hit rate 50.0% of all reads')

        // A load balancer may send the page's calls to a process that has not been replaced yet.
        await page.route(/\?op=/, async (route) => {
          const url = route.request().url().replace(shop.origin, older.origin)
          const headers = { ...route.request().headers(), 'sec-fetch-site': 'same-origin' }
          await route.fulfill({ response: await route.fetch({ url, headers }) })
        })
        for (const [at, text] of Object.entries({
          'overview?window=5m': '50.0%of all reads',
          report: 'Nothing is proven yet',
          'entries?q=old': 'fresh for',
          'traces?result=hit': '1 to 2 of 2',
          history: '1 to 100, and there are more',
        })) {
          await page.goto(`${shop.origin}/_cache#${at}`)
          await page.sees(text)
        }
        await page.unrouteAll({ behavior: 'ignoreErrors' })
      })
    })
  })
