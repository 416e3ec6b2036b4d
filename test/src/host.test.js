import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { expect } from 'chai'
import { runtimeFault } from '../../dist/src/host/self-check.js'
import { Property, watch } from '../../dist/src/host/watch.js'

async function runScript(source) {
  const args = ['--input-type=module', '--no-warnings', '-e', source]
  return JSON.parse((await promisify(execFile)(process.execPath, args)).stdout)
}

describe('a watch on a property', () => {
  const NAME = new Property('name')
  function watched(object) {
    const seen = []
    const own = watch(object, NAME, {
      read: (value) => (seen.push(`read ${value}`), value),
      written: (value) => seen.push(`wrote ${value}`),
    })
    return { seen, stop: () => own.stop() }
  }
  class WithAccessor {
    get name() {
      return this.kept ?? 'first'
    }
    set name(value) {
      this.kept = value
    }
  }
  const kinds = {
    'an own value': () => ({ name: 'first' }),
    'an inherited value': () => Object.create({ name: 'first' }),
    'an inherited accessor': () => new WithAccessor(),
    'a watched value': () => {
      const object = { name: 'first' }
      watched(object)
      return object
    },
  }

  for (const [kind, make] of Object.entries(kinds)) {
    it(`reports the uses of ${kind}, and leaves the last one in place when it stops`, () => {
      const object = make()
      const { seen, stop } = watched(object)
      object.name = `${object.name} and second`
      stop()
      expect(object.name).to.equal('first and second')
      expect(seen).to.deep.equal(['read first', 'wrote first and second'])
    })

    it(`keeps an assignment to a derived object away from ${kind}`, () => {
      const object = make()
      const { seen } = watched(object)
      const derived = Object.create(object)
      derived.name = 'other'
      expect([derived.name, object.name]).to.deep.equal(['other', 'first'])
      expect(seen).not.to.include('wrote other')
    })

    it(`sees an assignment to ${kind} through a proxy`, () => {
      const object = make()
      const { seen } = watched(object)
      new Proxy(object, {}).name = 'other'
      expect([object.name, ...seen]).to.deep.equal(['other', 'wrote other', 'read other'])
    })
  }

  it('shows an absent property only once it has been assigned', () => {
    const object = {}
    watched(object)
    expect({ ...object }).to.deep.equal({})
    object.name = 'first'
    expect({ ...object }).to.deep.equal({ name: 'first' })
  })

  it('leaves a frozen object alone', () => {
    expect(watch(Object.freeze({ name: 'first' }), NAME, {})).to.equal(undefined)
  })
})

describe('the self-check', () => {
  it('passes on Node', () => expect(runtimeFault()).to.equal(undefined))

  // Each one leaves a working server, but takes away one thing that the cache relies on.
  const runtimes = {
    'final headers cannot be seen': `
      const { _storeHeader } = OutgoingMessage.prototype
      Object.defineProperty(ServerResponse.prototype, '_storeHeader', { get: () => _storeHeader, set() {} })`,
    'bytes cannot be held back': `
      const { _writeRaw } = OutgoingMessage.prototype
      Object.defineProperty(ServerResponse.prototype, '_writeRaw', { get: () => _writeRaw, set() {} })`,
    'head does not pass through its writeHead': `
      ServerResponse.prototype._implicitHeader = function () {
        ServerResponse.prototype.writeHead.call(this, this.statusCode)
      }`,
  }
  for (const [fault, change] of Object.entries(runtimes)) {
    it(`bypasses and says why where a response's ${fault}`, async () => {
      const { answers, warnings } = await runScript(`
        import { createServer, OutgoingMessage, ServerResponse } from 'node:http'
        import { createCache } from 'herdless'
        import { withCache } from 'herdless/node'
        ${change}
        const warnings = [], answers = []
        const logger = { debug() {}, info() {}, error() {}, warn: (_, text) => warnings.push(text) }
        let runs = 0
        const listener = withCache((req, res) => res.end('run ' + ++runs), { ttl: '1m', cache: createCache({ logger }) })
        const server = createServer(listener).listen(0, '127.0.0.1', async () => {
          for (const _ of [1, 2]) {
            const response = await fetch('http://127.0.0.1:' + server.address().port)
            answers.push([await response.text(), response.headers.get('cache-status')])
          }
          console.log(JSON.stringify({ answers, warnings }))
          process.exit()
        })`)
      const status = 'herdless; fwd=bypass; detail=unsupported-runtime'
      expect(answers).to.deep.equal([
        ['run 1', status],
        ['run 2', status],
      ])
      expect(warnings).to.have.lengthOf(1)
      expect(warnings[0]).to.include(fault)
    })
  }
})

describe('a response whose final head goes out unseen', () => {
  it('is not stored, and a warning says so', async () => {
    const { texts, warnings } = await runScript(`
      import { createServer } from 'node:http'
      import { createCache } from 'herdless'
      import { withCache } from 'herdless/node'
      const warnings = [], texts = []
      const logger = { debug() {}, info() {}, error() {}, warn: (_, text) => warnings.push(text) }
      const app = (req, res) => (delete res._storeHeader, res.end('run ' + (texts.length + 1)))
      const listener = withCache(app, { ttl: '1m', cache: createCache({ logger }) })
      const server = createServer(listener).listen(0, '127.0.0.1', async () => {
        for (const _ of [1, 2]) texts.push(await (await fetch('http://127.0.0.1:' + server.address().port)).text())
        console.log(JSON.stringify({ texts, warnings }))
        process.exit()
      })`)
    expect(texts).to.deep.equal(['run 1', 'run 2'])
    expect(warnings).to.have.lengthOf(1)
    expect(warnings[0]).to.include('final headers went out unseen')
  })
})

describe("the watch on the process's servers", () => {
  it('ends when the last cache with a mount has closed', async () => {
    const states = await runScript(`
      import { hasSubscribers } from 'node:diagnostics_channel'
      import { createCache } from 'herdless'
      import { httpCache } from 'herdless/express'
      const isOn = () => hasSubscribers('http.server.request.start')
      const caches = [createCache(), createCache()], states = [isOn()]
      for (const cache of [...caches, ...caches]) httpCache({ cache, ttl: '1m' })
      for (const cache of caches) {
        states.push(isOn())
        await cache.close()
      }
      console.log(JSON.stringify([...states, isOn()]))`)
    expect(states).to.deep.equal([false, true, true, false])
  })
})
