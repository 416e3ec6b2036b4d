// Installs the programs that the tests run.
import { installCommand } from '../../scripts/install.js'

installCommand('redis-server', 'redis-server')
installCommand('promtool', 'prometheus')
installCommand('openssl', 'openssl')
installCommand('curl', 'curl')
installCommand('git', 'git')
