// Takes a fresh clone to a built package.
import { installPackages, run } from './install.js'

const root = new URL('..', import.meta.url)
installPackages(root)
run('node scripts/build.js', root)
