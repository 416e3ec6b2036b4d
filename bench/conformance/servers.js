import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { pipeline } from 'node:stream'
import express from 'express'
import handleConfig from 'http-cache-tests/server/handle-config.mjs'
import handleState from 'http-cache-tests/server/handle-state.mjs'
import handleTest from 'http-cache-tests/server/handle-test.mjs'
import { middleware } from '../herdless.js'

const HANDLERS = { config: handleConfig, state: handleState, test: handleTest }
const HOP_BY_HOP = /^(?:connection|keep-alive|transfer-encoding)$/i

async function listen(listener) {
  const server = createServer(listener).listen(0, '127.0.0.1')
  await once(server, 'listening')
  return server.address().port
}

/** The suite's own handlers. Its own server would listen on every interface. */
export function startOrigin() {
  return listen((req, res) => {
    const [, kind, ...rest] = new URL(req.url, 'http://origin').pathname.split('/')
    if (Object.hasOwn(HANDLERS, kind)) HANDLERS[kind](rest, req, res)
    else res.writeHead(404).end()
  })
}

/** `httpCache()` with no options, before a handler that only relays. */
export function startCache(port) {
  function relay(req, res) {
    const { method, url: path, headers } = req
    // Once the answer has begun, it is the one to tell of a break.
    const fail = () => res.headersSent || res.status(502).end()
    const forward = request({ host: '127.0.0.1', port, method, path, headers, agent: false })
    forward.on('error', fail).on('response', (answer) => {
      for (const [name, lines] of Object.entries(answer.headersDistinct)) {
        if (!HOP_BY_HOP.test(name)) res.setHeader(name, lines.length > 1 ? lines : lines[0])
      }
      // A relay drops what `Connection` names as well (RFC 9110 7.6.1).
      for (const name of answer.headers.connection?.split(',') ?? []) res.removeHeader(name.trim())
      pipeline(answer, res.writeHead(answer.statusCode, answer.statusMessage), () => {})
    })
    req.pipe(forward)
  }
  return listen(express().disable('x-powered-by').use(middleware(), relay))
}
