// Each contender serves `/products/:id` from `read()`, set up as its own docs say.
import { createServer } from 'node:http'
import express from 'express'
import { middleware } from '../herdless.js'

function onExpress(layers, { read }) {
  const app = express().use(layers)
  return createServer(app.get('/products/:id', (req, res) => res.json(read())))
}

export const apps = {
  herdless: (settings) => onExpress([middleware({ ttl: '1h' })], settings),

  async apicache(settings) {
    const { default: apicache } = await import('apicache')
    return onExpress([apicache.middleware('1 hour')], settings)
  },
}
