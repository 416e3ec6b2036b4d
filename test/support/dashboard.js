import { execFileSync } from 'node:child_process'
import { expect } from 'chai'
import { chromium } from 'playwright-core'
import { TOKEN } from './admin.js'
import { later } from './cleanup.js'
import { describeWith } from './process.js'

export const PHONE = { viewport: { width: 360, height: 700 } }

/** Defines tests that share a Chromium. `define` gets a function that opens an app's dashboard. */
export const describeDashboard = (title, define) =>
  describeWith('chromium')(title, function () {
    this.timeout(90_000)
    let browser
    before(async () => {
      const executablePath = execFileSync('sh', ['-c', 'command -v chromium']).toString().trim()
      // Browsers treat a loopback address as secure, so a proxy on plain HTTP needs a name.
      const named = ['--no-proxy-server', '--host-resolver-rules=MAP ops.test 127.0.0.1']
      browser = await chromium.launch({
        executablePath,
        args: ['--disable-quic', '--disable-gpu', ...named],
      })
    })
    after(() => browser?.close())

    /** A test fails if its page throws, breaks its CSP, or asks for anything else or with the token. */
    async function open({ origin }, { token, at = '', ...options } = {}) {
      const page = await browser.newPage(options)
      page.setDefaultTimeout(20_000)
      const trouble = []
      page.on('pageerror', (error) => trouble.push(error.message))
      page.on('console', (line) => /Policy|Trusted/.test(line.text()) && trouble.push(line.text()))
      page.on(
        'request',
        (one) =>
          (!one.url().startsWith(`${origin}/_cache`) || one.url().includes(TOKEN)) &&
          trouble.push(one.url()),
      )
      later(() => page.close().then(() => expect(trouble).to.deep.equal([])))
      // Typing the token takes time, so only a test that gives one does.
      if (!token) await page.addInitScript(`sessionStorage['herdless:/_cache'] = '${TOKEN}'`)
      await page.goto(`${origin}/_cache${at}`)
      const press = (name, role = 'button') =>
        page.getByRole(role, { name, exact: true }).last().click()
      const enter = (label, text) =>
        page
          .getByLabel(label, { exact: true })
          .fill(text)
          .then(() => page.keyboard.press('Enter'))
      if (token) await enter('Token', token)
      const sees = (text) => page.getByText(text).first().waitFor()
      const rows = (title) =>
        page
          .locator('section', { has: page.getByRole('heading', { name: title }) })
          .locator('tbody tr')
          .allInnerTexts()
          .then((texts) => texts.map((text) => text.trim().replace(/\s+/g, ' ')))
      const focused = () =>
        page.evaluate('document.activeElement.ariaLabel ?? document.activeElement.textContent')
      /** Waits until the screen has loaded what was last asked of it. */
      const settled = () => page.locator('[aria-busy=true]').first().waitFor({ state: 'detached' })
      return Object.assign(page, { push: press, enter, sees, rows, focused, settled })
    }

    define(open)
  })
