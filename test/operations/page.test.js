import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { traceRecorder } from 'herdless/admin'
import { redisStore } from 'herdless/redis'
import { fillDependent, startShop, startTrial, TOKEN } from '../support/admin.js'
import { later } from '../support/cleanup.js'
import { describeDashboard } from '../support/dashboard.js'
import { forgetDrivers } from '../support/drivers.js'
import { describeWithRedis, startRedis } from '../support/redis.js'
import { startReverseProxy } from '../support/reverse-proxy.js'
import { startTracing } from '../support/tracing.js'
import { gate, times, until } from '../support/wait.js'

const MARKUP = '<img src=x onerror="document.title=1"></script>'

describeDashboard('the dashboard in Chromium', (open) => {
  it('asks for the token again if it is wrong, and keeps it over a reload', async () => {
    const page = await open(await startShop(), { token: 'wrong' })
    await page.sees('That token is wrong')
    await page.enter('Token', TOKEN)
    await page.sees('No requests in this window')
    await page.reload()
    await page.sees('No requests in this window')
  })

  it('follows the traffic, and says why requests were not cached', async () => {
    const shop = await startShop()
    const page = await open(shop)
    await page.sees('No requests in this window')
    await shop.visit(...times(4, () => '/products/1'), ['/products/1', { Cookie: 'a=1' }])
    await shop.cache.advance(4000)
    await page.sees('3 of 5 requests needed no handler run')
    await page.locator('.legend', { hasText: 'Hit rate 60%' }).waitFor()
    expect((await page.rows('Routes'))[0]).to.match(/products\/:id\s+5\s+60\.0%/)
    expect((await page.rows('Live processes'))[0]).to.match(/5 60\.0%$/)
    await page.sees('60.0%of all reads')
    expect((await page.rows('Why requests were not cached'))[0]).to.match(
      /products\/:id\s+1\s+cookie.*ignoreCookies/s,
    )
    await page.enter('URL to look up', `${shop.origin}/products/1`)
    await page.sees('The request has the cookie')
  })

  it('shows markup in keys, tags, routes and bodies as text', async () => {
    const shop = await startShop()
    await shop.cache.getOrSet(`key ${MARKUP}`, () => MARKUP, {
      tags: [`tag ${MARKUP}`],
      name: `route ${MARKUP}`,
    })
    const page = await open(shop)
    await page.sees(`route ${MARKUP}`)
    await page.push('Entries', 'link')
    await page.sees(`tag ${MARKUP}`)
    await page.push(`key ${MARKUP}`)
    expect(await page.locator('pre').innerText()).to.equal(JSON.stringify(MARKUP))
    await page.push('Invalidate')
    await page.push('Yes, invalidate')
    await page.sees(`Invalidated key ${MARKUP}`)
    await page.sees('The cache is empty')
    expect([await page.locator('img').count(), await page.title()]).to.deep.equal([
      0,
      'default: herdless',
    ])
  })

  it('shows the values and tables that an entry depends on', async () => {
    const shop = await startShop()
    await fillDependent(shop.cache)
    const page = await open(shop)
    await page.push('Entries', 'link')
    await page.push('basket')
    await page.sees('products (rows 7, 8), brands')
    expect(await page.locator('dialog').innerText()).to.match(/Values used\s+price:7/)
  })

  it('searches entries, and hides a per-user body', async () => {
    const shop = await startShop()
    await shop.visit('/products/1', '/products/2', ['/me', { 'X-User': 'ada' }])
    const page = await open(shop)
    await page.push('Entries', 'link')
    await page.push('/me')
    await page.sees('its content is hidden')
    await page.push('Close')
    await page.getByLabel('How to search').selectOption('cosine')
    await page.enter('Search', 'teapot')
    await page.sees('Score')
    expect((await page.rows('Entries')).map((row) => row.trim().split(/\s/)[0])).to.deep.equal([
      '/products/2',
    ])
  })

  it('keeps the newest search when an older one answers later', async () => {
    const shop = await startShop()
    await shop.visit('/products/1', '/products/2')
    const page = await open(shop)
    await page.push('Entries', 'link')
    await page.sees('/products/2')
    const slow = gate()
    const isOld = (request) => request.postData()?.includes('/products/1')
    await page.route(/op=page/, async (route) => {
      if (isOld(route.request())) await slow
      await route.continue()
    })
    await page.getByLabel('How to search').selectOption('pattern')
    await page.enter('Search', '/products/1')
    await page.enter('Search', '/none')
    await page.sees('No entry matches')
    const answered = page.waitForEvent('requestfinished', isOld)
    slow.open()
    await answered
    // A later round trip, by when the page has dealt with that answer.
    await page.evaluate('fetch(location.pathname).then((response) => response.text())')
    expect(await page.rows('Entries')).to.deep.equal([])
  })

  it('invalidates by tag, path or pattern, only once that is confirmed', async () => {
    const shop = await startShop()
    const page = await open(shop)
    const isCached = async () => (await shop.head('/products/1')).cache.startsWith('hit')
    await page.push('Invalidate', 'link')
    for (const [by, target] of [
      ['tags', 'product:1'],
      ['paths', '/products/1'],
      ['pattern', '/prod*'],
    ]) {
      await shop.visit('/products/1')
      await page.getByLabel('By').selectOption(by)
      await page.enter('What to invalidate', target)
      await page.push('Cancel')
      expect(await isCached()).to.equal(true)
      await page.push('Invalidate')
      await page.push('Yes, invalidate')
      await page.sees(`Invalidated ${target}`)
      expect(await isCached()).to.equal(false)
    }
  })

  it('follows links from a waiter to its leader, and from a hit to its fill', async () => {
    const traces = traceRecorder({ maxTraces: 10 })
    later(startTracing({ spanProcessors: [traces] }).stop)
    const shop = await startShop({}, { traces })
    shop.hold = gate()
    const herd = times(30, () => shop.get('/products/1'))
    await until(() => shop.cache.engine.flights.waitingRequests === 29)
    shop.hold.open()
    await Promise.all(herd)
    await shop.visit(...times(30, () => '/products/1'))
    expect((await shop.ask('traces')).length).to.be.at.most(20)
    const page = await open(shop)
    for (const [result, link] of [
      ['collapsed', 'waited for →'],
      ['hit', 'filled by →'],
    ]) {
      await shop.visit('/products/1')
      await page.push('Traces', 'link')
      await page.getByLabel('Result').selectOption(result)
      await page.locator('.traces[aria-busy=false] a', { hasText: result }).first().click()
      await page.push(link, 'link')
      expect(await page.locator('.target .label').innerText()).to.equal('herdless.handler')
      expect(await page.locator('.waterfall').innerText()).to.match(/herdless.request\s+miss/)
    }
  })

  it('reports on each route, with the rule to paste', async () => {
    forgetDrivers()
    const app = await startTrial()
    const page = await open(app)
    await app.exercise()
    await page.push('See the report.', 'link')
    await page.sees('2 routes in shadow mode would have served a wrong answer')
    const rows = await page.rows('Routes')
    expect(rows).to.include('/brands shadow passed 12 91.7% 91.7% 220 ms 11 –')
    expect(rows.join()).to.match(/basket shadow mismatch may leak 3 66\.7% \S+ 40 ms 1 1 caller/)
    expect(await page.locator('pre').allInnerTexts()).to.include(
      "'/brands': { tags: ['brands'], mode: 'live', verify: 0.001 },",
    )
  })

  it('names all that an invalidation will cover, and shows it in the history', async () => {
    const shop = await startShop()
    await shop.visit('/products/1?q=a', '/products/1?q=b')
    await shop.cache.invalidate({ tags: ['gpj.\u202eexe'] })
    const page = await open(shop)
    await page.push('Entries', 'link')
    await page.push('/products/1?q=a')
    await page.push('Invalidate')
    await page.sees('It covers 2 entries')
    expect(await page.locator('dialog[open]').innerText()).to.include('/products/1?q=b')
    await page.push('Yes, invalidate')
    await page.sees('Invalidated /products/1')
    await page.push('History', 'link')
    await page.sees('tag gpj.\\u202eexe')
    await page.enter('Tag, path or key', '/products/1')
    await until(async () => (await page.rows('Recent invalidations')).length === 1)
    expect((await page.rows('Recent invalidations'))[0]).to.match(
      /path \/products\/1\s+dashboard from 127/,
    )
  })

  it('sorts entries and pages through them', async () => {
    const shop = await startShop()
    for (let id = 1; id <= 120; id++) await shop.cache.set(`k${id}`, 'x'.repeat(id))
    const page = await open(shop)
    const first = async () => (await page.rows('Entries'))[0].trim().split(/\s/)[0]
    await page.push('Entries', 'link')
    await page.push('Next')
    await page.sees('101 to 120 of 120')
    expect(await first()).to.equal('k101')
    await page.push('Sort by size')
    await page.sees('1 to 100 of 120')
    expect(await first()).to.equal('k120')
  })

  it('works behind a proxy on plain HTTP, and names that proxy when it fails', async () => {
    const proxy = await startReverseProxy((await startShop()).port)
    const page = await open({ origin: `http://ops.test:${proxy.port}` })
    await page.sees('No requests in this window')
    proxy.answer = () => 502
    await page.sees('A proxy or other middleware answered 502')
  })

  it('fits a phone, in the dark', async () => {
    const shop = await startShop()
    await shop.visit(`/products/${'x'.repeat(300)}`, '/plain')
    await shop.cache.invalidate({ tags: ['y'.repeat(100)] })
    const page = await open(shop, { viewport: { width: 360, height: 700 }, colorScheme: 'dark' })
    for (const [name, text] of [
      ['Overview', 'no-lifetime'],
      ['Report', 'Nothing is proven yet'],
      ['History', 'yyyy'],
      ['Entries', 'fresh for'],
      ['Traces', 'No traces are kept'],
      ['Invalidate', 'Everything'],
    ]) {
      await page.push(name, 'link').then(() => page.sees(text))
      expect(await page.evaluate('document.documentElement.scrollWidth')).to.equal(360)
    }
    expect(await page.evaluate('getComputedStyle(document.body).backgroundColor')).to.equal(
      'rgb(15, 18, 22)',
    )
  })

  describeWithRedis('on Redis', () => {
    it('lists the processes, and then shows the outage', async () => {
      const redis = await startRedis()
      const [shop] = await Promise.all(
        times(2, () =>
          startShop({ store: [memoryStore(), redisStore(redis.url)], breaker: { timeout: '2s' } }),
        ),
      )
      const page = await open(shop)
      await until(async () => (await page.rows('Live processes')).length === 2)
      await redis.kill()
      await page.sees('redis cannot be reached')
      expect((await page.rows('Tiers'))[1]).to.match(/redis\s+(?:half-)?open/)
      await page.push('Invalidate', 'link')
      await page.push('Clear the cache')
      await page.push('Yes, invalidate')
      await page.sees('Not confirmed')
    })
  })
})
