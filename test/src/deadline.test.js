import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect } from 'chai'
import { Deadline } from '../../dist/src/time/deadline.js'
import { manualClock } from '../support/clock.js'
import { gate, times } from '../support/wait.js'

describe('concurrent deadlines', () => {
  it('share one timer, and leave none', async () => {
    const [clock, reply] = [manualClock(), gate()]
    const waits = times(50, () => new Deadline(clock, 1000).race(reply, () => 'late'))
    expect(clock.timers).to.equal(1)
    reply.open('reply')
    expect(await Promise.all(waits)).to.deep.equal(times(50, () => 'reply'))
    expect(clock.timers).to.equal(0)
  })

  it('each end at their own time', async () => {
    const clock = manualClock()
    const ended = {}
    const start = (name, ms) =>
      new Deadline(clock, ms).race(gate(), () => (ended[name] = clock.monotonic()))
    async function advance(ms) {
      for (let step = 0; step < ms; step++) {
        clock.advance(1)
        await nextTurn()
      }
    }
    start('first', 100)
    await advance(3)
    start('later', 100)
    start('longer', 200)
    start('shorter', 20)
    await advance(250)
    expect(ended).to.deep.equal({ first: 100, later: 103, longer: 203, shorter: 23 })
  })
})
