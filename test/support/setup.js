// Installs the programs that the tests run.
import { spawnSync } from 'node:child_process'
import { installCommand, run } from '../../scripts/install.js'

installCommand('redis-server', 'redis-server')
installCommand('promtool', 'prometheus')
installCommand('openssl', 'openssl')
installCommand('curl', 'curl')
installCommand('git', 'git')
installCommand('script', 'bsdutils')
installCommand('memcached', 'memcached')
installCommand('initdb', 'postgresql')
installCommand('chromium', 'chromium')

// Packages are installed without their scripts, and this one has a binary to fetch or compile.
const root = new URL('../..', import.meta.url)
if (
  spawnSync(process.execPath, ['-e', "require('better-sqlite3')()"], { cwd: root }).status !== 0
) {
  for (const [command, name] of [
    ['g++', 'g++'],
    ['make', 'make'],
    ['python3', 'python3'],
  ])
    installCommand(command, name)
  console.log('Building better-sqlite3')
  run('npm rebuild better-sqlite3', new URL('tools/', root))
}
