import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'chai'
import { build } from 'esbuild'
import { installed, runTool } from '../support/installed.js'
import { POSTGRES_JS } from '../support/postgres-js.js'
import { describeWith, root, run } from '../support/process.js'
import { newDatabase, temporaryFolder } from '../support/servers.js'

const BODY = `
async function main() {
  const [cache, sql] = [createCache(), postgres(process.argv[2])]
  await trackPostgres(cache, sql)
  const read = () => cache.getOrSet('n', async () => (await sql\`SELECT n FROM t\`)[0].n)
  const before = await read()
  const wasStored = await cache.has('n')
  await sql.begin((inner) => inner\`UPDATE t SET n = n + 1\`)
  const watching = await watchPostgres(cache, process.argv[2], { tables: { t: { tags: ['t'] } } })
    .catch((error) => error.message.includes('npm install pg'))
  console.log(wasStored, (await read()) - before, watching)
  await Promise.all([sql.end(), cache.close()])
}
main()`
const FILES = {
  'app.mjs': `import { createCache } from 'herdless'
    import { trackPostgres, watchPostgres } from 'herdless/postgres'
    import postgres from 'postgres'${BODY}`,
  'app.cjs': `const { createCache } = require('./node_modules/herdless/dist/cjs/src/index.js')
    const { trackPostgres, watchPostgres } = require('./node_modules/herdless/dist/cjs/adapters/postgres/index.js')
    const loaded = require('postgres')
    const postgres = loaded.default ?? loaded${BODY}`,
  'types.mts': `import { createCache } from 'herdless'
    import { trackPostgres } from 'herdless/postgres'
    import postgres from 'postgres'
    await trackPostgres(createCache(), postgres({ types: { bigint: postgres.BigInt } }))
    // @ts-expect-error The module is not an instance.
    await trackPostgres(createCache(), postgres)`,
}

/** The app lies outside this project, so that it cannot find pg or its types. */
async function appWith(version) {
  const [{ cwd }, folder] = [await installed(), temporaryFolder()]
  const modules = join(folder, 'node_modules')
  cpSync(join(cwd, 'node_modules'), modules, { recursive: true })
  mkdirSync(join(modules, '@types'), { recursive: true })
  const links = { postgres: POSTGRES_JS[version], 'libpg-query': '', '@types/node': '' }
  for (const [name, own] of Object.entries(links))
    symlinkSync(join(root, 'node_modules', own || name), join(modules, name))
  for (const [name, text] of Object.entries(FILES)) writeFileSync(join(folder, name), text)
  return folder
}

describeWith('initdb')('an app that has postgres.js and no pg', function () {
  this.timeout(180_000)
  for (const version of [3, 4]) {
    it(`tracks version ${version} as an ES module, as CommonJS and in a bundle`, async () => {
      const [cwd, database] = [await appWith(version), await newDatabase()]
      await database.query('CREATE TABLE t AS SELECT 1 AS n')
      await build({
        entryPoints: [join(cwd, 'app.mjs')],
        outfile: join(cwd, 'bundle.mjs'),
        bundle: true,
        minify: true,
        format: 'esm',
        platform: 'node',
        external: ['libpg-query'],
      })
      for (const file of ['app.mjs', 'app.cjs', 'bundle.mjs']) {
        const printed = await run(process.execPath, [file, database.url], { cwd })
        expect(printed.trim(), file).to.equal('true 1 true')
      }
    })
  }

  it('compiles with the types', async () => {
    const options = '--noEmit --strict --module nodenext --target es2022 --types node'.split(' ')
    await runTool('tsc', [...options, 'types.mts'], await appWith(4))
  })
})
