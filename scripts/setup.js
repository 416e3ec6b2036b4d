// Takes a fresh clone to a built package. With `--packages`, it stops before the build.
import { fileURLToPath } from 'node:url'
import { installPackages, run } from './install.js'
import { installTools } from './tools.js'

const root = fileURLToPath(new URL('..', import.meta.url))
installPackages(root)
installTools(root)
if (!process.argv.includes('--packages')) run('node scripts/build.js', root)
