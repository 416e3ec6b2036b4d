// A load generator with an open loop, as a program of its own. For each message it sends the shop's
// traffic at a fixed rate, however slowly the server answers. A request's latency counts from the
// moment at which it was due, so a stall is charged to every request that it delays.
import { once } from 'node:events'
import { Agent, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { seeded } from '../../test/support/random.js'
import { BROWSER } from './browser.js'
import { zipf } from './zipf.js'

async function send(options) {
  const sent = request({ host: '127.0.0.1', headers: BROWSER, timeout: 30_000, ...options }).end()
  sent.on('timeout', () => sent.destroy(new Error(`${options.path} was not answered`)))
  const [response] = await once(sent, 'response')
  if (response.statusCode !== 200) throw new Error(`${options.path} gave ${response.statusCode}`)
  await once(response.resume(), 'end')
}

/** The same `seed` gives the same requests at the same moments. */
async function run({ port, rate, seconds, products, seed }) {
  const [random, rank] = [seeded(seed), zipf(products, 1 + seeded(seed).below(2 ** 30))]
  // The agent has no limit on sockets, so no request waits in the client for another's answer.
  const agent = new Agent({ keepAlive: true })
  const [answers, lags] = [[], []]
  let due = performance.now()
  for (let count = 0; count < rate * seconds; count++) {
    // Independent visitors arrive as a Poisson process, whose gaps are exponential.
    const dueAt = (due -= (1000 * Math.log(1 - random.next())) / rate)
    while (performance.now() < dueAt) await sleep(1)
    lags.push(performance.now() - dueAt)
    const [method, folder] = random.chance(0.01) ? ['PUT', 'prices'] : ['GET', 'products']
    const answer = send({ port, agent, method, path: `/${folder}/${rank()}` })
    answers.push(answer.then(() => performance.now() - dueAt))
  }
  const latencies = await Promise.all(answers)
  agent.destroy()
  return { latencies, lags }
}

process.on('message', async (turn) => process.send(await run(turn)))
process.on('disconnect', () => process.exit())
