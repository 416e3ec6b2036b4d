import { expect } from 'chai'
import { startShop } from '../support/admin.js'
import { describeDashboard, PHONE } from '../support/dashboard.js'
import { gate } from '../support/wait.js'

const yesOf = (page) => page.getByRole('button', { name: 'Yes, invalidate' })
const resultOf = (page) => page.locator('.outcome .notice')

describeDashboard('invalidating in the dashboard', (open) => {
  it('warns, before and after, that a tag with a star or a typo matches nothing', async () => {
    const shop = await startShop()
    await shop.visit('/products/1')
    const page = await open(shop, { at: '#invalidate' })
    const warnings = { 'product:*': 'A * in a tag is no wildcard', prodcts: 'Check the spelling' }
    for (const [tag, warning] of Object.entries(warnings)) {
      await page.enter('What to invalidate', tag)
      await page.locator('dialog .warn', { hasText: warning }).waitFor()
      await yesOf(page).click()
      await page.sees(`No entry matched ${tag}`)
      expect(await resultOf(page).getAttribute('class')).to.equal('notice warn')
      expect(await resultOf(page).innerText()).to.include(warning)
    }
    expect((await shop.head('/products/1')).cache).to.match(/^hit/)
  })

  it('keeps Yes off until the preview has come, or has failed', async () => {
    const shop = await startShop()
    await shop.visit('/products/1')
    const page = await open(shop, { at: '#invalidate' })
    for (const [end, text] of [
      ['continue', 'It covers 1 entry'],
      ['abort', 'What it covers is not known'],
    ]) {
      const slow = gate()
      await page.route(/op=preview/, (route) => slow.then(() => route[end]()), { times: 1 })
      await page.enter('What to invalidate', 'product:1')
      await page.sees('Looking for what it covers')
      expect(await yesOf(page).isDisabled()).to.equal(true)
      slow.open()
      await page.sees(text)
      expect(await yesOf(page).isDisabled()).to.equal(false)
      await page.push('Cancel')
    }
  })

  it('shows the result in view at the end of a long list, and keeps the place there', async () => {
    const shop = await startShop()
    for (let id = 1; id <= 40; id++) await shop.cache.set(`k${id}`, 1)
    const page = await open(shop, { ...PHONE, at: '#entries' })
    await page.push('k38')
    await page.push('Invalidate')
    await yesOf(page).click()
    await page.sees('1 to 39 of 39')
    expect(await resultOf(page).innerText()).to.include('Invalidated k38')
    expect((await resultOf(page).boundingBox()).y).to.be.within(0, 100)
    expect(await page.evaluate('scrollY')).to.be.above(1000)
    expect(await page.focused()).to.equal('k39')
  })

  it('clears a result when the form changes, the screen is left or time has passed', async () => {
    const shop = await startShop()
    const page = await open(shop, { at: '#invalidate' })
    await page.clock.install()
    for (const outdate of [
      () => page.getByLabel('What to invalidate').fill('products'),
      () => page.clock.fastForward(20_000),
      () => page.push('History', 'link').then(() => page.sees('Recent invalidations')),
    ]) {
      await shop.visit('/products/1')
      await page.enter('What to invalidate', 'product:1')
      await yesOf(page).click()
      await page.sees('Invalidated product:1')
      await outdate()
      expect(await resultOf(page).count()).to.equal(0)
    }
  })

  it('takes an entry whose name has a colon or a star for itself alone', async () => {
    const shop = await startShop()
    const odd = ['/products/:id', '/products/*']
    await shop.visit('/products/1', ...odd)
    await shop.cache.set('/products/:key', 1)
    const page = await open(shop, { at: '#entries' })
    for (const name of [...odd, '/products/:key']) {
      await page.push(name)
      await page.push('Invalidate')
      await page.sees('It covers 1 entry')
      await yesOf(page).click()
      await page.sees(`Invalidated ${name}`)
    }
    expect((await shop.ask('list')).map(({ name }) => name)).to.deep.equal(['/products/1'])
    await page.goto(`${shop.origin}/_cache#invalidate?by=paths&q=/products/:id`)
    await page.sees('A tag or a key is matched exactly')
    await page.push('Invalidate')
    await page.sees('This path is a pattern')
  })

  it("shows a CDN's failing purge and its backlog, until it succeeds", async () => {
    let isDown = true
    const shop = await startShop({
      cdn: { purge: () => isDown && Promise.reject(new Error('no')) },
    })
    await shop.visit('/products/1')
    const page = await open(shop, { at: '#invalidate' })
    const other = await open(shop)
    await other.sees('working, 0 keys queued')
    await page.enter('What to invalidate', 'product:1')
    await yesOf(page).click()
    const ticking = setInterval(() => shop.cache.clock.advance(250), 20)
    try {
      await page.sees('Not purged yet')
      await other.sees('Purging the CDN is failing')
      expect((await other.rows('Live processes'))[0]).to.match(/degraded failing, \d+ keys? queued/)
      isDown = false
      await resultOf(page).waitFor({ state: 'detached' })
    } finally {
      clearInterval(ticking)
    }
  })
})
