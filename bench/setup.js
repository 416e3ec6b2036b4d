// Takes a fresh clone to where the benchmarks can run. With `--packages`, it installs no program.
import { fileURLToPath } from 'node:url'
import { installCommand, installPackages } from '../scripts/install.js'

installPackages(fileURLToPath(new URL('.', import.meta.url)))
if (!process.argv.includes('--packages')) {
  installCommand('wrk', 'wrk')
  installCommand('redis-server', 'redis-server')
  installCommand('initdb', 'postgresql')
}
