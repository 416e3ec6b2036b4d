import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { later } from '../support/cleanup.js'
import { root, run } from '../support/process.js'

const USES = `
  import { createCache } from 'herdless'
  type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false
  const is = <A>() => <B>(value: B, ...proof: Same<A, B> extends true ? [] : [never]) => value
  const cache = createCache()

  const find = cache.wrap(async (id: number, full?: boolean) => ({ id, full }), {
    key: (id) => id.toFixed(),
    ttl: (user) => (user.full ? '1m' : '1h'),
  })
  is<{ id: number; full: boolean | undefined }>()(await find(1))
  is<string>()(await cache.wrap(async <T>(value: T) => value)(String(1)))
  is<Promise<number>>()(cache.wrap((text: string) => text.length)('a'))
  is<number>()(cache.wrapSync((text: string) => text.length)('a'))
  is<number>()(await cache.getOrSet('k', async (signal) => Number(signal.aborted)))
  is<number | undefined>()(cache.schedule('k', async () => Math.random(), { every: '1m' }).get())
  // @ts-expect-error its arguments keep their types
  find('1')
  // @ts-expect-error and so do those of invalidate
  find.invalidate('1')
  // @ts-expect-error a bare number is no duration
  cache.set('k', 1, { ttl: 60 })`

describe('the public types', function () {
  this.timeout(120_000)

  it('are as public-types.txt has them (after a change that is meant: npm run api)', async () => {
    const found = await run(process.execPath, ['test/package/public-types.js'])
    expect(found).to.equal(readFileSync(join(root, 'test/package/public-types.txt'), 'utf8'))
    expect(found).not.to.match(/\bany\b/)
  })

  it("keep a wrapped function's own", async () => {
    mkdirSync(join(root, 'tmp'), { recursive: true })
    const cwd = mkdtempSync(join(root, 'tmp/types-'))
    later(() => rmSync(cwd, { recursive: true }))
    writeFileSync(join(cwd, 'uses.ts'), USES)
    const flags =
      '--ignoreConfig --strict --noEmit --skipLibCheck --module nodenext --types node uses.ts'
    expect(await run(join(root, 'node_modules/.bin/tsc'), flags.split(' '), { cwd })).to.equal('')
  })
})
