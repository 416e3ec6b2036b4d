// Runs ESLint, Prettier and tsc. With `--beside-build`, it leaves to the build the types that it checks.
import { spawnSync } from 'node:child_process'
import { SHORT_RUN } from './short-run.js'

const cwd = new URL('..', import.meta.url)
const steps = [
  ['eslint', '.'],
  ['prettier', '--check', '.'],
  ...(process.argv.includes('--beside-build') ? [] : [['tsc', '--noEmit']]),
  ['tsc', '-p', 'adapters/admin/page'],
]

for (const [name, ...args] of steps) {
  const all = [...SHORT_RUN, `node_modules/.bin/${name}`, ...args]
  const { status } = spawnSync(process.execPath, all, { cwd, stdio: 'inherit' })
  if (status !== 0) process.exit(status ?? 1)
}
