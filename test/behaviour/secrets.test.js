// Operators and shared stores may learn what splits an entry, but never a caller's values.
import { expect } from 'chai'
import express from 'express'
import { admin } from 'herdless/admin'
import { adminClient, TOKEN } from '../support/admin.js'
import { behaviour, startApp } from '../support/app.js'
import { frameworks, listen } from '../support/frameworks.js'
import { healthy, patient } from '../support/stores.js'
import { warm } from '../support/warm.js'

const AUTO = { ttl: '1h', audience: 'auto' }
const callerOf = (name) => ({
  Authorization: `Bearer SECRET-token-${name}`,
  Cookie: `cart=SECRET-cart-${name}`,
  'X-Tenant': `SECRET-tenant-${name}`,
})

function identify({ req }) {
  req.user = { email: `SECRET-mail-${req.headers.authorization.slice(-3)}` }
  req.cookies = { cart: req.headers.cookie.slice('cart='.length) }
}

const reading = ({ req }) =>
  `${[req.user.email, req.cookies.cart, req.headers.authorization, req.headers['x-tenant']].length}`

behaviour('inspect', (start, { front }) => {
  if (front) return

  it('names the inputs that split an entry, and never their values', async () => {
    const app = await start(AUTO, reading, { before: [identify] })
    for (const name of ['ann', 'bob']) await warm(app, '/a', callerOf(name))
    await app.idle()
    const port = await listen(express().all('/_cache', admin({ cache: app.cache, token: TOKEN })))
    const inspection = await adminClient(port)('inspect', { target: '/a' })
    const variants = [...new Set(inspection.entries.map(({ variant }) => variant))]
    expect(variants).to.have.length(2)
    for (const variant of variants) {
      expect(variant.replaceAll(/#[\w-]{6}/g, '#')).to.equal(
        'authorization: #; cookie:cart: #; req:user: #; x-tenant: #',
      )
    }
    expect(JSON.stringify(inspection)).to.not.match(/secret/i)
  })
})

describe('a shared store', () => {
  for (const framework of frameworks.filter(({ front }) => !front)) {
    it(`is given no value of a credential, an input or an app's header, in ${framework.name}`, async () => {
      const written = new Map()
      const store = {
        name: 'recorded',
        shared: true,
        get: async (key) => written.get(key),
        set: async (key, bytes) => void written.set(key, Buffer.from(bytes)),
        delete: async (key) => void written.delete(key),
        clear: async () => written.clear(),
      }
      const options = () => ({ store, consistency: 'eventual', breaker: patient })
      const app = await startApp(framework, { options, ready: healthy }, AUTO, reading, {
        before: [identify],
      })
      await app.get('/a', callerOf('ann')).then(app.idle)
      await warm(app, '/a', callerOf('ann'))
      const everything = [...written].flat().join()
      expect(everything).to.include('x-tenant').and.include('req:user')
      expect(everything).to.not.match(/secret/i)
    })
  }
})
