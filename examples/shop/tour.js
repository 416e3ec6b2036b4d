import { setTimeout as sleep } from 'node:timers/promises'

const HERD = 200

/** Sends requests to the shop, and prints what came back. */
export async function tour(origin, catalogue) {
  async function send(path, init) {
    const started = performance.now()
    const response = await fetch(origin + path, init)
    const body = await response.text()
    const ms = Math.round(performance.now() - started)
    return { response, body, ms, cache: response.headers.get('cache-status') ?? '' }
  }
  async function show(path, init = {}) {
    const { response, body, ms, cache } = await send(path, init)
    console.log(`   ${init.method ?? 'GET'} ${path} -> ${response.status} in ${ms} ms  ${cache}`)
    if (body) console.log(`      ${body}`)
    return response
  }

  console.log('1. A herd on a cold cache')
  const herd = await Promise.all(Array.from({ length: HERD }, () => send('/products/1')))
  const answered = herd.filter(({ response }) => response.ok).length
  console.log(`   requests: ${HERD}, answered: ${answered}, handler runs: ${catalogue.reads}`)

  console.log('2. A hit, then the same request with its ETag')
  const hit = await show('/products/1')
  await show('/products/1', { headers: { 'If-None-Match': hit.headers.get('etag') } })

  console.log('3. A stale hit: answered at once, and refreshed in the background')
  await show('/offer')
  await sleep(1100)
  await show('/offer')
  await sleep(500)
  await show('/offer')

  console.log('4. A write, and the read after it')
  const headers = { 'Content-Type': 'application/json' }
  await show('/products/1', { method: 'PUT', headers, body: '{"price":19}' })
  await show('/products/1')
}
