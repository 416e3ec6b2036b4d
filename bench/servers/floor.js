// The least that a response cache can do on a miss: note which request headers the handler reads,
// mark the run as under way, and keep a copy of the body with the headers that the handler set.
// It is a yardstick and no cache to use, since it expires nothing and shares every response.
import { hash } from 'node:crypto'

// About as many 2 KB entries as herdless holds by default, so that both keep a heap of one size.
const MAX_ENTRIES = 35_000
const [entries, running] = [new Map(), new Set()]

const keyOf = (request) => request.headers.host + request.url

function begin(key, request, response) {
  const vary = new Set()
  request.headers = new Proxy(request.headers, { get: (all, name) => (vary.add(name), all[name]) })
  running.add(key)
  return { key, vary, outer: response.getHeaders() }
}

function store({ key, vary, outer }, response, payload) {
  const headers = response.getHeaders()
  const own = Object.keys(headers).filter((name) => headers[name] !== outer[name])
  // A slice of Node's shared pool would keep all of the pool alive.
  const body = Buffer.allocUnsafeSlow(Buffer.byteLength(payload)).fill(payload)
  if (entries.size === MAX_ENTRIES) entries.clear()
  entries.set(key, { body, vary, at: Date.now(), fields: own.map((name) => [name, headers[name]]) })
  running.delete(key)
  return body
}

/** Herdless does this too. It makes Express itself quicker, which pays for the rest of the floor. */
function toDictionaryMode(object, name) {
  const value = object[name]
  delete object[name]
  object[name] = value
}

export function expressFloor(req, res, next) {
  toDictionaryMode(req, 'complete')
  toDictionaryMode(res, 'sendDate')
  const key = keyOf(req)
  const entry = entries.get(key)
  if (entry) return res.writeHead(200, entry.fields.flat()).end(entry.body)
  const [run, { end }] = [begin(key, req, res), res]
  res.end = (payload) => {
    const body = store(run, res, payload)
    res.setHeader('Cache-Control', 'no-cache').setHeader('Cache-Status', 'floor; stored')
    return end.call(res, body)
  }
  next()
}

export function fastifyFloor(app) {
  app.decorateRequest('run', null)
  app.addHook('preHandler', (request, reply, done) => {
    const key = keyOf(request.raw)
    const entry = entries.get(key)
    if (entry) return void reply.headers(Object.fromEntries(entry.fields)).send(entry.body)
    request.run = begin(key, request.raw, reply)
    done()
  })
  app.addHook('onSend', (request, reply, payload, done) => {
    if (!request.run) return done()
    // Express makes an ETag with or without a cache. Fastify makes none.
    reply.header('etag', `"${hash('sha1', payload, 'base64')}"`)
    const body = store(request.run, reply, payload)
    reply.header('cache-control', 'no-cache').header('cache-status', 'floor; stored')
    done(null, body)
  })
}
