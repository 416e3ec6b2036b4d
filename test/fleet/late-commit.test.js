import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import { text as readText } from 'node:stream/consumers'
import { expect } from 'chai'
import { withCache } from 'herdless/node'
import { coordinatorOf } from '../../dist/src/fleet/coordinator.js'
import { later } from '../support/cleanup.js'
import { send } from '../support/client.js'
import { newNamespace, RULE, settled, startMember } from '../support/member.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { gate } from '../support/wait.js'

const PROTOCOLS = {
  'HTTP/1.1': { module: http, put: async (port) => (await send(port, 'PUT', '/a')).text },
  'HTTP/2': {
    module: http2,
    put(port) {
      const session = http2.connect(`http://127.0.0.1:${port}`).on('error', () => {})
      later(() => session.destroy())
      return readText(session.request({ ':path': '/a', ':method': 'PUT' }).end())
    },
  },
}

const ANSWERS = {
  'a body': ['saved', (res) => res.end('saved')],
  'a stream': ['saved', (res) => (res.write('sa'), res.end('ved'))],
  'a 204': ['', (res) => ((res.statusCode = 204), res.end())],
}

describeWithRedis('a write in a fleet, behind a layer that commits in end()', () => {
  for (const [protocol, { module, put }] of Object.entries(PROTOCOLS)) {
    for (const [answer, [expected, handler]] of Object.entries(ANSWERS)) {
      for (const when of ['at once', 'later']) {
        it(`holds ${answer} over ${protocol} until the fleet knows of a commit made ${when}`, async () => {
          const { url } = await sharedRedis()
          const namespace = newNamespace()
          let row = 'old'
          const reader = await startMember(url, () => row, { namespace })
          const [announcing, mayAnnounce] = [gate(), gate()]
          // Redis gets the invalidation that follows the commit only when the test says so.
          const wrap = (store) => {
            const coordinator = coordinatorOf(store)
            const append = coordinator.append.bind(coordinator)
            coordinator.append = async (record) => {
              if (row === 'new') await (announcing.open(), mayAnnounce)
              return append(record)
            }
            return store
          }
          const { cache } = await startMember(url, () => row, { namespace, wrap })
          const front = withCache((req, res) => handler(res), { ...RULE, cache })

          let finished = false
          const server = module.createServer((req, res) => {
            const { end } = res
            const commit = (args) => ((row = 'new'), end.apply(res, args))
            res.end = (...args) => {
              if (when === 'at once') commit(args)
              else settled(reader).then(() => commit(args))
              return res
            }
            res.once('finish', () => (finished = true))
            front(req, res)
          })
          await once(server.listen(0, '127.0.0.1'), 'listening')
          later(() => void server.close())

          let received = false
          const write = put(server.address().port).finally(() => (received = true))
          await announcing
          // A graceful shutdown closes idle connections, and must not take this one for idle.
          server.closeIdleConnections?.()
          // A whole request to the other member gives bytes that were not held the time to arrive.
          await settled(reader, '/other')
          expect({ finished, received }).to.deep.equal({ finished: false, received: false })
          mayAnnounce.open()
          expect(await write).to.equal(expected)
          expect((await reader.get('/a')).text).to.equal('new')
        })
      }
    }
  }
})
