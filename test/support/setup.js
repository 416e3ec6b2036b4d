// Installs the programs that the tests run. A suite whose program stays missing is skipped.
// With `--system`, it installs only Debian's packages, which can be done before npm's are there.
import { installFromConda } from '../../scripts/conda.js'
import { attempt, installCommands } from '../../scripts/install.js'
import { CONDA_PROGRAMS, hasSqlite, PROGRAMS } from './programs.js'

const COMPILERS = { 'g++': 'g++', make: 'make', python3: 'python3' }

const isBuilt = hasSqlite()
await installCommands({ ...PROGRAMS, ...(!isBuilt && COMPILERS) })
if (process.argv.includes('--system')) process.exit()
installFromConda(CONDA_PROGRAMS)

if (!isBuilt) {
  console.log('Building better-sqlite3')
  // Optimizing SQLite takes over two minutes, and the tests' few queries gain nothing from it.
  process.env.CFLAGS ??= '-O0'
  process.env.CXXFLAGS ??= '-O0'
  process.env.JOBS ??= 'max'
  attempt('npm rebuild better-sqlite3', new URL('../../tools/', import.meta.url))
  if (!hasSqlite()) console.warn('Missing: better-sqlite3, which could not be built.')
}
