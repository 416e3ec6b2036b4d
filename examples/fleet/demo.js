// Four processes on one Redis: REDIS_URL=redis://localhost:6379 node examples/fleet/demo.js
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

if (!process.env.REDIS_URL) {
  console.error('Set REDIS_URL to a Redis that may be written to, such as redis://localhost:6379')
  process.exit(2)
}

const folder = mkdtempSync(join(tmpdir(), 'herdless-fleet-'))
const env = { ...process.env, NAMESPACE: 'fleet-example', PRICE_FILE: join(folder, 'price') }
const children = Array.from({ length: 4 }, () =>
  fork(new URL('server.js', import.meta.url), { env }),
)
const origins = await Promise.all(
  children.map(async (child) => `http://127.0.0.1:${(await once(child, 'message'))[0]}`),
)
const read = async (url) => (await fetch(url)).json()

async function herd() {
  const requests = Array.from({ length: 200 }, (_, index) => read(`${origins[index % 4]}/price`))
  const answers = await Promise.all(requests)
  const runs = new Set(answers.map(({ madeBy, at }) => `${madeBy} ${at}`)).size
  const prices = [...new Set(answers.map(({ price }) => price))]
  console.log(`200 requests to 4 processes: price ${prices}, handler runs: ${runs}`)
}

writeFileSync(env.PRICE_FILE, '0')
for (const [index, price] of [25, 19].entries()) {
  await fetch(`${origins[index]}/price/${price}`, { method: 'PUT' })
  console.log(`Process ${index + 1} set the price to ${price}`)
  await herd()
}
console.log('Health:', await read(`${origins[0]}/health`))

for (const child of children) child.disconnect()
rmSync(folder, { recursive: true })
