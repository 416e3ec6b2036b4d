import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { expect } from 'chai'
import { bundled } from '../support/bundled.js'
import { later } from '../support/cleanup.js'
import { newNamespace } from '../support/member.js'
import { kill } from '../support/process.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'
import { times, until } from '../support/wait.js'

async function startWorker(settings) {
  const child = fork(await bundled('test/support/value-worker.js'), [JSON.stringify(settings)], {
    execArgv: [],
  })
  later(() => kill(child))
  await once(child, 'message')
  const replies = []
  child.on('message', ({ call, result }) => replies[call](result))
  const ask = (action, ...args) =>
    new Promise((resolve) => child.send({ call: replies.push(resolve) - 1, action, args }))
  await until(async () => (await ask('health')).status === 'ok')
  return Object.assign(ask, { child })
}

const each = (workers, ...call) => Promise.all(workers.map((ask) => ask(...call)))

for (const [name, suite, settingsFor] of [
  [
    'Redis',
    describeWithRedis,
    async () => ({ url: (await sharedRedis()).url, namespace: newNamespace() }),
  ],
  ['SQLite', describe, () => ({ path: join(temporaryFolder(), 'cache.db') })],
]) {
  suite(`values in three real processes on ${name}`, () => {
    let settings, workers
    beforeEach(async () => {
      settings = await settingsFor()
      workers = await Promise.all(times(3, () => startWorker(settings)))
    })

    it('load once for the fleet', async () => {
      const herds = each(workers, 'herd', 'k', 100)
      await until(async () => (await each(workers, 'loads')).includes(1))
      await each(workers, 'release')
      expect(new Set((await herds).flat().map(JSON.stringify)).size).to.equal(1)
      expect((await each(workers, 'loads')).sort()).to.deep.equal([0, 0, 1])
    })

    it('are never old after a set, a delete or an invalidation elsewhere', async () => {
      for (let turn = 0; turn < 30; turn++) {
        expect(await workers[turn % 3]('set', 'k', turn, { tags: ['t'] })).to.deep.equal({
          confirmed: true,
          stored: true,
        })
        expect(await each(workers, 'get', 'k')).to.deep.equal([turn, turn, turn])
        const change = [
          ['delete', 'k'],
          ['invalidate', { tags: ['t'] }],
          ['invalidate', { pattern: 'k*' }],
          ['clear'],
          ['loads'],
        ][turn % 5]
        await workers[(turn + 1) % 3](...change)
        expect(await each(workers, 'has', 'k')).to.deep.equal(times(3, () => change[0] === 'loads'))
      }
    })

    it('are not old in a process that was frozen meanwhile', async () => {
      const [writer, frozen] = workers
      await writer('set', 'k', 'old')
      expect(await frozen('get', 'k')).to.equal('old')
      frozen.child.kill('SIGSTOP')
      expect(await writer('set', 'k', 'new')).to.include({ confirmed: true })
      const read = frozen('get', 'k')
      frozen.child.kill('SIGCONT')
      expect(await read).to.equal('new')
    })

    it('outlive all the processes, and so do invalidations', async () => {
      for (const key of ['kept', 'gone']) await workers[0]('set', key, key, { tags: [key] })
      await workers[1]('invalidate', { tags: ['gone'] })
      for (const { child } of workers) await kill(child)
      const next = await startWorker(settings)
      expect([await next('get', 'kept'), await next('has', 'gone')]).to.deep.equal(['kept', false])
    })

    it('have one scheduled writer, and another once it is killed', async () => {
      const [reader, ...writers] = workers
      await reader('mirror', 'rates')
      await each(writers, 'schedule', 'rates', '50ms')
      await until(async () => (await reader('last'))?.load >= 10)
      const { pid } = await reader('last')
      const [first, second] = writers[0].child.pid === pid ? writers : writers.reverse()
      expect([await second('loads'), await reader('loads')]).to.deep.equal([0, 0])
      await kill(first.child)
      await until(async () => (await reader('last')).pid === second.child.pid)
    })
  })
}
