import { expect } from 'chai'
import { counter, onEachStore } from '../support/caches.js'
import { gate, rejection, until } from '../support/wait.js'

onEachStore('a scheduled value', (start) => {
  const tick = async (cache, ms, refreshes) => {
    await cache.advance(ms)
    await until(
      () => cache.stats().refreshes.succeeded + cache.stats().refreshes.failed === refreshes,
    )
  }

  it('is reloaded on its interval, and read without waiting', async () => {
    const [cache, held] = [await start(), gate()]
    const load = counter((run) => (run === 2 ? held : run))
    const [reader, rates] = [cache.mirror('rates'), cache.schedule('rates', load, { every: '1m' })]
    expect(rates.get()).to.equal(undefined)
    expect([await rates.ready(), await reader.ready(), await cache.get('rates')]).to.deep.equal([
      1, 1, 1,
    ])
    await cache.advance(60_000)
    await load.ran(2)
    expect(reader.get()).to.equal(1)
    held.open('second')
    await until(() => reader.get() === 'second')
    await rates.close()
    await cache.advance(600_000)
    expect([load.runs, reader.get()]).to.deep.equal([2, 'second'])
  })

  it('keeps its last value through failures and timeouts', async () => {
    const cache = await start()
    const steps = [
      () => 'first',
      () => Promise.reject(new Error('down')),
      () => new Promise(() => {}),
      () => 'back',
    ]
    const load = counter((run) => steps[run - 1]())
    const rates = cache.schedule('rates', load, { every: '1m', loadTimeout: '5s' })
    await rates.ready()
    await tick(cache, 60_000, 2)
    await cache.advance(1000).then(() => load.ran(3))
    await tick(cache, 5000, 3)
    expect(rates.get()).to.equal('first')
    expect(cache.logger.events('callback.error')[0].message).to.include(
      'a scheduled load of values failed: down',
    )
    await tick(cache, 2000, 4)
    expect(rates.get()).to.equal('back')
  })

  it('is dropped by an invalidation, kept by a soft one, and reloaded at once', async () => {
    const cache = await start()
    const gates = [gate(), gate(), gate()]
    const rates = cache.schedule(
      'rates',
      counter((run) => gates[run - 1]),
      { every: '1h', tags: ['t'] },
    )
    gates[0].open('first')
    await rates.ready()
    await cache.invalidate({ tags: ['t'], soft: true })
    expect(rates.get()).to.equal('first')
    gates[1].open('second')
    await until(() => rates.get() === 'second')
    await cache.invalidate({ tags: ['t'] })
    expect(rates.get()).to.equal(undefined)
    gates[2].open('third')
    expect(await rates.ready()).to.equal('third')
  })

  it('ends with the cache', async () => {
    const cache = await start()
    let signal
    const load = counter((_, given) => new Promise(() => (signal = given)))
    const ready = rejection(cache.schedule('rates', load, { every: '1m' }).ready())
    await load.ran(1)
    expect(() => cache.schedule('k', load)).to.throw('schedule().every is undefined')
    await cache.close()
    expect((await ready).message).to.include('closed before it had a value')
    expect(signal.aborted).to.equal(true)
  })
})
