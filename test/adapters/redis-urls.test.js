import { join } from 'node:path'
import { expect } from 'chai'
import ioredis6 from 'ioredis'
import ioredis5 from 'ioredis5'
import iovalkey from 'iovalkey'
import * as redis6 from 'redis'
import * as redis5 from 'redis5'
import { addressOf } from '../../dist/adapters/redis/address.js'
import { IoredisClient } from '../../dist/adapters/redis/clients/ioredis.js'
import { NodeRedisClient } from '../../dist/adapters/redis/clients/node-redis.js'
import { Commands } from '../../dist/adapters/redis/commands.js'
import { redisStore } from 'herdless/redis'
import { readyCache } from '../support/caches.js'
import { certificate } from '../support/certificate.js'
import { atEnd, later } from '../support/cleanup.js'
import { describeWith } from '../support/process.js'
import { describeWithRedis, freePort, startRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'
import { rejection, times } from '../support/wait.js'

// `redisStore` takes the first library that is installed, so these make each one's client directly.
const LIBRARIES = {
  'ioredis 5': (address) => IoredisClient.at(ioredis5, address),
  'ioredis 6': (address) => IoredisClient.at(ioredis6, address),
  iovalkey: (address) => IoredisClient.at(iovalkey, address),
  'node-redis 5': (address) => NodeRedisClient.at(redis5.createClient, address),
  'node-redis 6': (address) => NodeRedisClient.at(redis6.createClient, address),
}

const PASSWORD = 'p@s:s/w#r?d%+é'
const ESCAPED = encodeURIComponent(PASSWORD)
const USERS = [`user a@b on >${PASSWORD} ~* &* +@all`, 'user open on nopass ~* &* +@all']

function connect(library, url, options) {
  const commands = new Commands(LIBRARIES[library](addressOf(url, options)))
  later(() => commands.close())
  return commands
}

/** What the server says of a connection. */
async function seenBy(commands) {
  const line = String(await commands.send((client) => client.call(['client', 'info'])))
  return Object.fromEntries(line.split(' ').map((field) => field.split('=')))
}

describeWithRedis('a Redis URL', () => {
  let redis, socket
  before(async () => {
    socket = join(temporaryFolder(atEnd), 'redis.sock')
    // The dash lets Redis start on a machine with no IPv6.
    const config = ['bind 127.0.0.1 -::1', `unixsocket ${socket}`, 'rename-command INFO ""']
    redis = await startRedis([...config, ...USERS], { cleanUp: atEnd })
  })

  for (const library of Object.keys(LIBRARIES)) {
    describe(`on ${library}, with a server that has no INFO,`, () => {
      for (const [url, expected] of [
        ['redis://HOST', { db: '0', user: 'default' }],
        ['redis://HOST/2', { db: '2' }],
        ['redis://HOST?db=3', { db: '3' }],
        ['redis://HOST/2?db=3', { db: '2' }],
        [`redis://a%40b:${ESCAPED}@HOST/1`, { db: '1', user: 'a@b' }],
        [`redis://HOST?username=a%40b&password=${ESCAPED}`, { user: 'a@b' }],
        ['redis://open@HOST', { user: 'open' }],
        ['redis://HOST?connectionName=shop&connectTimeout=9000&protocol=2', { name: 'shop' }],
        ['redis://localhost:PORT?family=4&tls=false', { db: '0' }],
        ['redis://[::ffff:127.0.0.1]:PORT/4', { db: '4' }],
        ['SOCKET', { flags: 'U', db: '0' }],
        ['SOCKET?db=5', { flags: 'U', db: '5' }],
        [`unix://a%40b:${ESCAPED}@SOCKET?db=6`, { flags: 'U', db: '6', user: 'a@b' }],
      ]) {
        it(`reads ${url}`, async () => {
          const parts = { HOST: `127.0.0.1:${redis.port}`, PORT: redis.port, SOCKET: socket }
          const real = url.replace(/HOST|PORT|SOCKET/, (part) => parts[part])
          expect(await seenBy(connect(library, real))).to.include(expected)
        })
      }

      it('prefixes keys as its query says', async () => {
        await connect(library, `${redis.url}/7?keyPrefix=app:`).onKey('set', library, 'x')
        expect(await connect(library, `${redis.url}/7`).onKey('get', `app:${library}`)).to.equal(
          'x',
        )
      })

      for (const [what, url, cause] of [
        ['database', (host) => `redis://${host}/99`, 'DB index is out of range'],
        ['password', (host) => `redis://a%40b:wrong@${host}`, 'WRONGPASS'],
        ['password for a database', (host) => `redis://a%40b:wrong@${host}/1`, 'WRONGPASS'],
      ]) {
        it(`writes nothing if its ${what} is refused`, async () => {
          const commands = connect(library, url(`127.0.0.1:${redis.port}`))
          expect((await rejection(commands.onKey('set', library, 'x'))).message).to.include(cause)
          for (const database of [0, 1])
            expect(
              await connect(library, `${redis.url}/${database}`).onKey('get', library),
            ).to.equal(null)
        })
      }
    })
  }

  it('lets caches share values on a server that has no INFO', async () => {
    const start = () => readyCache({ store: redisStore(`${redis.url}/8`) })
    const [one, two] = await Promise.all(times(2, start))
    await one.set('k', 'shared')
    expect(await two.get('k')).to.equal('shared')
  })

  describeWith('openssl')('for TLS', () => {
    let port, ca
    before(async () => {
      const { keyFile, certFile, cert } = certificate()
      ;[port, ca] = [await freePort(), cert]
      const files = [`tls-key-file ${keyFile}`, `tls-cert-file ${certFile}`]
      await startRedis([`tls-port ${port}`, 'tls-auth-clients no', ...files], { cleanUp: atEnd })
    })

    for (const library of Object.keys(LIBRARIES).filter((name) => name.startsWith('io'))) {
      it(`outlives a socket's second error on ${library}`, async () => {
        const client = LIBRARIES[library](addressOf(`rediss://127.0.0.1:${port}`, { tls: { ca } }))
        const commands = new Commands(client)
        later(() => commands.close())
        await seenBy(commands)
        const { stream } = client.raw
        for (const turn of [1, 2]) expect(stream.emit('error', new Error(`${turn}`))).to.equal(true)
      })
    }

    for (const library of Object.keys(LIBRARIES)) {
      it(`checks the certificate on ${library}, however TLS is asked for`, async () => {
        for (const url of [`rediss://127.0.0.1:${port}`, `redis://127.0.0.1:${port}?tls=true`]) {
          expect((await rejection(seenBy(connect(library, url)))).message).to.match(/self.signed/)
          expect(await seenBy(connect(library, url, { tls: { ca } }))).to.include({ db: '0' })
        }
      })
    }
  })
})
