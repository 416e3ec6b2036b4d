import { expect } from 'chai'
import { traceRecorder } from 'herdless/admin'
import { startShop } from '../support/admin.js'
import { later } from '../support/cleanup.js'
import { describeDashboard, PHONE } from '../support/dashboard.js'
import { startTracing } from '../support/tracing.js'
import { times, until } from '../support/wait.js'

/** A shop with the keys `/products/1` and up, each larger than the last, and one other key. */
async function stockedShop(count = 120) {
  const shop = await startShop()
  for (let id = 1; id <= count; id++) await shop.cache.set(`/products/${id}`, 'x'.repeat(id))
  await shop.cache.set('other', 1)
  return shop
}

const firstName = async (page) => (await page.rows('Entries'))[0].split(' ')[0]
const valueOf = (page, label) => page.getByLabel(label, { exact: true }).inputValue()

describeDashboard("the dashboard's lists", (open) => {
  it('keeps a search, its order and its page through a reload, Back and another screen', async () => {
    const page = await open(await stockedShop(), { at: '#entries' })
    await page.sees('1 to 100 of 121')
    await page.enter('Search', '/products/*')
    await page.sees('1 to 100 of 120')
    await page.push('Sort by size')
    await page.settled()
    await page.push('Next')
    const isOnPageTwo = async () => {
      await page.sees('101 to 120 of 120').then(page.settled)
      const view = [firstName(page), valueOf(page, 'Search'), valueOf(page, 'Sort')]
      expect(await Promise.all(view)).to.deep.equal(['/products/20', '/products/*', 'size'])
    }
    await isOnPageTwo()
    await page.reload().then(isOnPageTwo)
    await page.push('History', 'link')
    await page.sees('Recent invalidations')
    await page.push('Entries', 'link').then(isOnPageTwo)
    for (let step = 0; step < 3; step++) await page.goBack()
    await page.sees('1 to 100 of 120').then(page.settled)
    expect(await firstName(page)).to.equal('/products/120')
  })

  it('keeps the window, an open entry and the form for invalidating in the address', async () => {
    const page = await open(await stockedShop(1))
    await page.getByLabel('Window').selectOption('15m')
    await page.reload()
    await page.sees('15 min ago')
    await page.push('Entries', 'link')
    await page.push('other')
    await page.reload()
    await page.locator('dialog pre').waitFor()
    await page.goBack()
    await page.locator('dialog').waitFor({ state: 'detached' })
    await page.push('Invalidate', 'link')
    await page.getByLabel('By').selectOption('keys')
    await page.getByLabel('What to invalidate').fill('a&b=100% #c')
    await page.getByLabel('Only mark stale').check()
    await page.reload()
    const form = [valueOf(page, 'By'), valueOf(page, 'What to invalidate')]
    expect(await Promise.all(form)).to.deep.equal(['keys', 'a&b=100% #c'])
    expect(await page.getByLabel('Only mark stale').isChecked()).to.equal(true)
  })

  it('opens the links of release 0.2.0, and makes do with a mangled address', async () => {
    const shop = await stockedShop(1)
    const page = await open(shop, { at: '#entries/%2Fproducts%2F1' })
    await page.sees('/products/1 is cached')
    await page.goto(`${shop.origin}/_cache#entries?by=constructor&sort=%&offset=-1`)
    await page.sees('1 to 2 of 2')
    await page.goto(`${shop.origin}/_cache#entries?offset=900`)
    await page.sees('The list no longer reaches this page')
    await page.push('Previous')
    await page.sees('1 to 2 of 2')
  })

  it('has Next a few Tabs away, keeps the focus, and shows the top of each page', async () => {
    const page = await open(await stockedShop(), { at: '#entries' })
    await page.sees('1 to 100 of 121')
    await page.getByLabel('Search', { exact: true }).focus()
    for (let tabs = 0; tabs < 4; tabs++) await page.keyboard.press('Tab')
    await page.keyboard.press('Enter')
    await page.sees('101 to 121 of 121')
    expect(await page.focused()).to.equal('Next')
    await page.getByLabel('Sort by size').press('Enter')
    await page.sees('1 to 100 of 121').then(page.settled)
    expect(await page.focused()).to.equal('Sort by size')
    await page.push('Next')
    await page.sees('101 to 121 of 121')
    expect([await page.focused(), await page.evaluate('scrollY')]).to.deep.equal(['Next', 0])
  })

  it('sorts and pages on a phone', async () => {
    const page = await open(await stockedShop(), { ...PHONE, at: '#entries?q=/products/*' })
    await page.getByLabel('Sort', { exact: true }).selectOption('Largest first')
    await page.settled()
    expect(await firstName(page)).to.equal('/products/120')
    await page.push('Next')
    await page.sees('101 to 120 of 120')
    const { y } = await page.getByRole('button', { name: '/products/20' }).boundingBox()
    expect(y).to.be.within(0, PHONE.viewport.height)
    expect(await page.evaluate('document.documentElement.scrollWidth')).to.equal(360)
  })

  it('pages and sorts a search by likeness, of names and of text', async () => {
    const shop = await startShop()
    for (let id = 1; id <= 105; id++) await shop.cache.set(`kettle:${id}`, `red ${'x'.repeat(id)}`)
    const page = await open(shop, { at: '#entries' })
    for (const [by, query] of Object.entries({ '': 'ketle', cosine: 'red' })) {
      await page.getByLabel('How to search').selectOption(by)
      await page.enter('Search', query)
      await page.sees('1 to 100 of 105').then(page.settled)
      await page.getByLabel('Sort', { exact: true }).selectOption('Smallest first')
      await page.settled()
      await page.push('Next')
      await page.sees('101 to 105 of 105')
      expect(await firstName(page)).to.equal('kettle:101')
    }
  })

  it('finds the entry of a whole URL', async () => {
    const shop = await startShop()
    await shop.visit('/products/1?b=2&a=1', '/products/2')
    const url = `${shop.origin}/products/1?b=2&a=1#top`
    const page = await open(shop, { at: '#entries' })
    for (const by of ['', 'pattern']) {
      await page.getByLabel('How to search').selectOption(by)
      await page.enter('Search', url).then(page.settled)
      expect(await page.locator('td button').allInnerTexts()).to.eql(['/products/1?a=1&b=2'])
    }
    const { matches } = await shop.ask('search', { query: url })
    expect(matches[0].name).to.equal('/products/1?a=1&b=2')
  })

  it('pages the history back to a purge, while writes go on', async () => {
    const shop = await startShop()
    await shop.ask('invalidate', { tags: ['by-hand'] })
    const write = async (count, name) => {
      for (let id = 1; id <= count; id++) {
        await shop.cache.advance(1)
        await shop.cache.invalidate({ tags: [`${name}${id}`] })
      }
    }
    await write(150, 'early')
    const page = await open(shop, { at: '#history' })
    await page.sees('1 to 100, and there are more')
    await write(500, 'late')
    await page.push('Next')
    await page.sees('101 to 151 of 151')
    await page.reload()
    await page.sees('Older ones are forgotten')
    const rows = await page.rows('Recent invalidations')
    expect([rows[0], rows.at(-1)].join()).to.match(/tag early50 .*tag by-hand api/)
    await page.getByLabel('Cause').selectOption('api')
    await page.sees('1 to 1 of 1')
    await page.reload()
    await page.sees('tag by-hand')
    expect(await valueOf(page, 'Cause')).to.equal('api')
  })

  it('opens every listed trace and page, after traffic has moved on or in another process', async () => {
    const traces = traceRecorder({ maxTraces: 60 })
    later(startTracing({ spanProcessors: [traces] }).stop)
    const shop = await startShop({}, { traces })
    await shop.visit(...times(56, () => '/products/1'))
    const page = await open(shop, { at: '#traces?result=hit' })
    await page.sees('1 to 50 of 55')
    await shop.visit(...times(61, () => '/products/2'))
    const opens = async (link) => {
      await link.click()
      await link.and(page.locator('[aria-current=true]')).waitFor().then(page.settled)
      expect(await page.locator('.waterfall').innerText()).to.match(/herdless.request\s+hit/)
    }
    await page.push('Next')
    await page.sees('51 to 55 of 55')
    await opens(page.locator('a.trace').last())
    await page.reload()
    await page.sees('51 to 55 of 55')
    await page.sees('filled by')

    await page.route(/op=trace$/, (route) =>
      route.fulfill({ headers: { 'X-Herdless': '1' }, body: 'null' }),
    )
    await opens(page.locator('a.trace').first())
    await page.push('filled by →', 'link')
    await page.locator('.target').waitFor()
    await page.push('Reload')
    await page.locator('a.trace', { hasText: '/products/2' }).first().waitFor()
  })

  it('filters traces on the server, so that hits do not hide an older miss', async () => {
    const traces = traceRecorder()
    later(startTracing({ spanProcessors: [traces] }).stop)
    const shop = await startShop({}, { traces })
    await shop.visit(...times(55, () => '/products/1'))
    const page = await open(shop, { at: '#traces' })
    await page.sees('1 to 50 of 55')
    await page.getByLabel('Result').selectOption('miss')
    await page.sees('1 to 1 of 1')
  })

  it('says where a list or a text is cut', async () => {
    const shop = await startShop()
    for (let id = 1; id <= 53; id++)
      await shop.cache.getOrSet(`k${id}`, () => 1, { name: `n${id}` })
    await shop.cache.set('big', 'x'.repeat(70_000), { tags: times(30, (id) => `t${id}`) })
    const page = await open(shop)
    await page.sees(/Showing 50 of 5\d/)
    await page.push('Show all', 'link')
    await until(async () => (await page.rows('Routes')).length > 52)
    expect(await page.focused()).to.equal('Show fewer')
    await page.push('Entries', 'link')
    await page.sees('and 22 more')
    await page.push('big')
    await page.sees('Only its first 64 KiB are shown')
    expect(await page.locator('dialog .tag').count()).to.equal(30)
  })
})
