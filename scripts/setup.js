// Takes a fresh clone to a built package. With `--packages`, it stops before the build.
import { fileURLToPath } from 'node:url'
import { installPackages, run } from './install.js'
import { fetchTools, installTools } from './tools.js'

const root = fileURLToPath(new URL('..', import.meta.url))
// The tools take minutes to fetch, and the build needs none of them.
const fetched = fetchTools(root)
installPackages(root)
if (!process.argv.includes('--packages')) run('node scripts/build.js', root)
await fetched
installTools(root)
