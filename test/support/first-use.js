// Runs in a process of its own, since the first use of a value switches scopes on for good.
import { executionAsyncResource } from 'node:async_hooks'
import { once } from 'node:events'
import express from 'express'
import { httpCache } from 'herdless/express'
import { currentOwner } from '../../dist/src/flight/run-context.js'

/** Node tracks promises only while some hook is enabled. Newer versions have a context without hooks. */
async function paysForScopes() {
  await new Promise(setImmediate)
  return executionAsyncResource() instanceof Promise || currentOwner() !== undefined
}

let stored = 1
const mount = httpCache({ ttl: '1h' })
const app = express().use(mount)
app.get('/probe/:n', async (req, res) => res.json(await paysForScopes()))
app.get('/first', async (req, res) => res.json(await mount.cache.getOrSet('a', () => stored)))
const server = app.listen(0, '127.0.0.1')
await once(server, 'listening')
const get = async (path) => (await fetch(`http://127.0.0.1:${server.address().port}${path}`)).text()

const plain = await get('/probe/1')
const first = [await get('/first')]
stored = 2
first.push(await get('/first'))
await mount.cache.delete('a')
first.push(await get('/first'))
const during = await get('/probe/2')
console.log(JSON.stringify({ plain, first, during, after: await paysForScopes() }))
server.close()
