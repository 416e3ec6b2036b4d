import { expect } from 'chai'
import { run } from '../support/process.js'
import { describeWithRedis, sharedRedis } from '../support/redis.js'

describeWithRedis('the fleet example', () => {
  it('runs the handler once after each write, and ends', async () => {
    const env = { ...process.env, REDIS_URL: (await sharedRedis()).url }
    const output = await run(process.execPath, ['examples/fleet/demo.js'], { env })
    expect(output.match(/price \d.*/g)).to.deep.equal([
      'price 25, handler runs: 1',
      'price 19, handler runs: 1',
    ])
    expect(output).to.include("status: 'ok'")
  })
})
