// Takes a fresh clone to where the benchmarks can run.
import { installCommand, installPackages } from '../scripts/install.js'

installPackages(new URL('.', import.meta.url))
installCommand('wrk', 'wrk')
installCommand('redis-server', 'redis-server')
