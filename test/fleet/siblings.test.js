import { expect } from 'chai'
import { run } from '../support/process.js'

/** The warnings of two caches in one process, which is a cluster's worker unless `env` is given. */
async function warnings(options, env) {
  const args = ['test/support/sibling.js', JSON.stringify(options), env ? 'alone' : 'cluster']
  return JSON.parse(await run(process.execPath, args, { env: { ...process.env, ...env } }))
}

describe('a cache in memory only', () => {
  for (const [name, env] of [
    ['node:cluster', undefined],
    ["PM2's fork mode", { pm_id: '1', NODE_APP_INSTANCE: '1' }],
  ]) {
    it(`warns once under ${name}, and names the fix`, async () => {
      const [first, ...rest] = await warnings({}, env)
      expect(first).to.include('redisStore').and.include('sqliteStore')
      expect(rest).to.deep.equal([])
    })
  }

  it("does not warn in a single process, or with consistency: 'eventual'", async () => {
    expect(await warnings({}, { pm_id: '3', NODE_APP_INSTANCE: '0' })).to.deep.equal([])
    expect(await warnings({ consistency: 'eventual' })).to.deep.equal([])
  })
})
