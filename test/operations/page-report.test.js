import { randomUUID } from 'node:crypto'
import { expect } from 'chai'
import { memoryStore } from 'herdless'
import { redisStore } from 'herdless/redis'
import { startTrial } from '../support/admin.js'
import { describeDashboard } from '../support/dashboard.js'
import { forgetDrivers } from '../support/drivers.js'
import { newNamespace } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { startReverseProxy } from '../support/reverse-proxy.js'
import { times, until } from '../support/wait.js'

const as = (name) => ({ Cookie: `sid=${name}` })

/** `/about` is `shared`, though it greets its caller, and it has a random part too. */
async function startLeaky() {
  const about = (req, res) => res.send(`Hello ${req.headers.cookie}, ${randomUUID()}`)
  const app = await startTrial({ routes: { '/about': { shared: true } } }, about)
  await app.visit(...['ann', 'ann', 'bob', 'ann', 'bob'].map((name) => ['/about', as(name)]))
  await app.found()
  return app
}

async function contentOf(app, name) {
  const { id, tier } = (await app.ask('list')).find((one) => one.name === name)
  const { content, hidden } = await app.ask('entry', { id, tier, name })
  return content?.text ?? hidden
}

describeDashboard("the dashboard's report", (open) => {
  beforeEach(forgetDrivers)

  it('says that a shared page with a random part may leak, and hides its body', async () => {
    const page = await open(await startLeaky(), { at: '#report' })
    await page.sees("1 route may give one caller's answer to another")
    expect((await page.rows('Routes'))[0]).to.match(/^\/about shadow mismatch may leak .*unstable/)
    await page.sees("this could be hiding one caller's data")
    await page.push('Entries', 'link')
    await page.push('/about')
    await page.sees('its content is hidden')
    expect(await page.content()).to.not.include('sid=ann')
  })

  it('hides a shadow body that differs by caller, also from a search, and shows a sound one', async () => {
    const app = await startTrial()
    await app.visit(['/basket', as('ann')])
    expect(await contentOf(app, '/basket')).to.equal('unproven')
    await app.exercise()
    const page = await open(app, { at: '#entries' })
    await page.push('/basket')
    await page.sees('Its route differs by caller, so its content is hidden')
    await page.push('Close')
    await page.push('/brands')
    await page.sees('["Acme"]')
    await page.push('Close')
    await page.getByLabel('How to search').selectOption('cosine')
    await page.enter('Search', 'owner ann')
    await page.sees('Nothing is like that')
  })

  it('words a shadow mismatch as one that no client got, and a verified one as served', async () => {
    const routes = { '/stock/:id': {}, '/about': { mode: 'live', verify: 1 } }
    const app = await startTrial({ routes }, (req, res) => res.json(app.stock))
    await app.visit('/stock/7', '/stock/7', '/about')
    app.stock--
    await app.visit('/stock/7').then(app.found)
    const page = await open(app)
    await page.sees('In shadow mode, 1 answer would have been wrong')
    expect(await page.locator('.notice').allInnerTexts()).to.have.length(1)
    expect((await page.rows('Routes'))[0]).to.match(/^\/stock\/:id 3 0\.0% 66\.7% if live/)
    await app.visit('/about').then(app.found)
    await page.sees('1 answer served from the cache differed')
    await page.push('Report', 'link')
    await page.sees('1 route served a wrong answer from the cache')
    await page.sees('1 route in shadow mode would have served a wrong answer')
  })

  it('copies a rule, also on plain HTTP, where browsers have no clipboard API', async () => {
    const app = await startTrial()
    await app.exercise()
    const plain = { origin: `http://ops.test:${(await startReverseProxy(app.port)).port}` }
    for (const [site, route] of [
      [app, '/brands'],
      [plain, '/basket'],
    ]) {
      const page = await open(site, { at: '#report' })
      await page.push(`Copy the rule for ${route}`)
      await page.sees('Copied')
      const rule = await page.locator('article', { hasText: route }).locator('pre').textContent()
      await page.getByLabel('URL to look up').press('ControlOrMeta+V')
      const pasted = await page.getByLabel('URL to look up').inputValue()
      expect(pasted).to.equal(rule.replaceAll('\n', ' ')).and.include(route)
    }
  })

  it('shows the ideal hit rate with what cost the rest, and copies the whole config', async () => {
    const app = await startTrial()
    await app.visit(
      ...times(12, () => '/brands'),
      ...times(4, () => ['/brands', { Cookie: 'a=1' }]),
    )
    const { routes, config } = await app.ask('report')
    const page = await open(app, { at: '#report' })
    await page.sees(/^4 hits: The request has the cookie a/)
    const rates = [routes[0].hitRate, routes[0].idealHitRate]
    expect(rates).to.deep.equal([11 / 16, 15 / 16])
    expect((await page.rows('Routes'))[0]).to.include('16 68.8% 93.8%')
    await page.push('Copy the config')
    await page.sees('Copied')
    await page.context().grantPermissions(['clipboard-read'])
    expect(await page.evaluate('navigator.clipboard.readText()')).to.equal(config)
  })

  it('redraws around a selection or the focus, and not under them', async () => {
    const app = await startTrial()
    await app.exercise()
    const page = await open(app, { at: '#report' })
    await page.clock.install()
    /** Changes the table of routes and the text of a finding, and waits for the page to know. */
    async function moveOn(title) {
      const before = await page.rows(title)
      await app.cache.advance(5000).then(() => app.visit('/brands'))
      await until(async () => {
        await page.clock.fastForward(2000)
        return `${await page.rows(title)}` !== `${before}`
      })
    }
    const rule = page.locator('article pre').first()
    await rule.selectText()
    await moveOn('Routes')
    expect(await page.evaluate('String(getSelection())')).to.equal(await rule.textContent())
    await page.evaluate('getSelection().removeAllRanges()')
    await page.getByLabel('Copy the rule for /brands').focus()
    await moveOn('Routes')
    expect(await page.focused()).to.equal('Copy the rule for /brands')
    expect(await page.locator('.paused h2').allInnerTexts()).to.deep.equal(['What to do'])

    await page.push('Overview', 'link')
    await page.getByRole('link', { name: 'See the report.' }).focus()
    await page.sees('Live processes')
    await moveOn('Live processes')
    expect(await page.focused()).to.equal('See the report.')
  })

  describeWithRedis('on Redis', () => {
    it('hides a body whose leak another process found', async () => {
      const [{ url }, namespace] = [await sharedRedis(), newNamespace()]
      const member = () =>
        startTrial({ host: false }, undefined, {
          store: [memoryStore(), redisStore(url, { namespace })],
        })
      const [a, b] = [await member(), await member()]
      await a.visit(['/basket', as('ann')])
      await b.visit(...times(3, () => ['/basket', as('bob')])).then(b.found)
      expect(await contentOf(a, '/basket')).to.equal('caller')
    })
  })
})
