// Takes a fresh clone to where the benchmarks can run. With `--packages`, it installs no program.
import { fileURLToPath } from 'node:url'
import { installCommands, installPackages } from '../scripts/install.js'

installPackages(fileURLToPath(new URL('.', import.meta.url)))
if (!process.argv.includes('--packages')) {
  const programs = { wrk: 'wrk', 'redis-server': 'redis-server', initdb: 'postgresql' }
  if ((await installCommands(programs)).length > 0) process.exit(1)
}
