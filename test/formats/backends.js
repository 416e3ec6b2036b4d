// Each persistent store on an empty server, with a way to copy its raw contents out and in.
import { readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { gunzipSync, gzipSync } from 'node:zlib'
import { GetObjectCommand, ListObjectsV2Command, PutObjectCommand } from '@aws-sdk/client-s3'
import KeyvPostgres from '@keyv/postgres'
import { keyvStore } from 'herdless/keyv'
import { memcachedStore } from 'herdless/memcached'
import { redisStore } from 'herdless/redis'
import { s3Store } from 'herdless/s3'
import { sqliteStore } from 'herdless/sqlite'
import Keyv from 'keyv'
import memjs from 'memjs'
import { later } from '../support/cleanup.js'
import { startRedis } from '../support/redis.js'
import { newDatabase, startMemcached, startS3, temporaryFolder } from '../support/servers.js'

const text = (bytes) => Buffer.from(bytes).toString('base64')
const bytes = (base64) => Buffer.from(base64, 'base64')
const each = (list, work) => Promise.all(list.map(work))

export const BACKENDS = {
  async redis() {
    const { url, admin, keys } = await startRedis()
    return {
      store: redisStore(url),
      dump: async () => each(await keys(), async (key) => [key, text(await admin.dumpBuffer(key))]),
      async restore(rows) {
        await each(rows, ([key, value]) => admin.restore(key, 0, bytes(value)))
        // On another primary, every entry would rightly be invalid.
        const [, primary] = /master_replid:(\w+)/.exec(await admin.info('replication'))
        await admin.hset('herdless:{default}:state', { primary })
      },
    }
  },

  sqlite() {
    const path = join(temporaryFolder(), 'cache.db')
    return {
      store: sqliteStore(path),
      dump: () => text(gzipSync(readFileSync(path))),
      restore: (file) => writeFileSync(path, gunzipSync(bytes(file))),
    }
  },

  async memcached() {
    const { address, port } = await startMemcached()
    const client = memjs.Client.create(address, { timeout: 10 })
    later(() => client.close())
    async function dump() {
      const socket = connect(port, '127.0.0.1')
      socket.write('lru_crawler metadump hash\r\n')
      let listing = ''
      for await (const chunk of socket) if ((listing += chunk).includes('END')) break
      const keys = listing.match(/(?<=key=)\S+/g).map(decodeURIComponent)
      return each(keys, async (key) => [key, text((await client.get(key)).value)])
    }
    return {
      store: memcachedStore(address),
      dump,
      restore: (rows) => each(rows, ([key, value]) => client.set(key, bytes(value))),
    }
  },

  async keyv() {
    const { url, query } = await newDatabase()
    const keyv = new Keyv(new KeyvPostgres(url), { namespace: 'herdless', throwOnErrors: true })
    later(() => keyv.disconnect())
    await keyv.clear()
    return {
      store: keyvStore(keyv),
      dump: async () =>
        (await query({ text: 'SELECT key, value FROM keyv', rowMode: 'array' })).rows,
      async restore(rows) {
        for (const row of rows) await query('INSERT INTO keyv VALUES ($1, $2)', row)
      },
    }
  },

  async s3() {
    const [{ client }, Bucket] = [await startS3(), 'cache']
    async function read({ Key }) {
      const { Body, Metadata } = await client.send(new GetObjectCommand({ Bucket, Key }))
      return [Key, text(await Body.transformToByteArray()), Metadata]
    }
    return {
      store: s3Store(client, { bucket: Bucket, timeout: '10s' }),
      dump: async () =>
        each((await client.send(new ListObjectsV2Command({ Bucket }))).Contents, read),
      restore: (rows) =>
        each(rows, ([Key, body, Metadata]) =>
          client.send(new PutObjectCommand({ Bucket, Key, Body: bytes(body), Metadata })),
        ),
    }
  },
}
