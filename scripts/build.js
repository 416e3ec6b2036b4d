// Compiles into an empty dist/, so that a deleted source file is never packed.
// The package has no sources for a map to point at, so `--release` builds without source maps.
// It also bundles.
import { spawnSync } from 'node:child_process'
import { chmodSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { fileURLToPath } from 'node:url'
import { buildCommonjs } from './build-commonjs.js'
import { bundle } from './bundle.js'
import { SHORT_RUN } from './short-run.js'

const root = new URL('..', import.meta.url)
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')

rmSync(new URL('dist', root), { recursive: true, force: true })
const isRelease = process.argv.includes('--release')
const flags = isRelease ? ['--sourceMap', 'false'] : []
const { status } = spawnSync(process.execPath, [...SHORT_RUN, tsc, ...flags], {
  cwd: root,
  stdio: 'inherit',
})
if (status !== 0) process.exit(status ?? 1)
await import('./build-page.js')

const { schema } = await import('../dist/adapters/config/schema.js')
writeFileSync(new URL('dist/config.schema.json', root), `${JSON.stringify(schema, null, 2)}\n`)
const dist = fileURLToPath(new URL('dist', root))
if (isRelease) bundle(dist)
buildCommonjs(dist)
chmodSync(new URL('dist/adapters/cli/main.js', root), 0o755)
