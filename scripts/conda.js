// Installs the servers that Debian lacks, or has only in an older version, from conda-forge.
import {
  chmodSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  rmSync,
  statSync,
  symlinkSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { attempt, hasCommand } from './install.js'

const FOLDER = fileURLToPath(new URL('../node_modules/.conda', import.meta.url))
// Only these links are put on the path, so that no package hides the system's own redis-server.
const LINKS = join(FOLDER, 'bin')

/** The path of another program in the package that was installed for `command`. */
export const condaProgram = (command, program) =>
  realpathSync(join(FOLDER, command, 'bin', program))

const isOpenToAll = (folder) =>
  (statSync(folder).mode & 0o001) !== 0 &&
  (folder === dirname(folder) || isOpenToAll(dirname(folder)))

/**
 * Root runs PostgreSQL as nobody, who cannot enter a checkout in a private folder such as root's home.
 * A package cannot be moved once it is installed, so then it goes to a temporary folder, with a link.
 */
function prefixFor(command, program) {
  const usual = join(FOLDER, command)
  if (program !== 'postgres' || process.getuid?.() !== 0 || isOpenToAll(realpathSync(FOLDER)))
    return usual
  const folder = mkdtempSync(join(tmpdir(), 'herdless-conda-'))
  chmodSync(folder, 0o755)
  rmSync(usual, { recursive: true, force: true })
  symlinkSync(join(folder, command), usual)
  return join(folder, command)
}

export function addCondaCommands() {
  if (!process.env.PATH.split(':').includes(LINKS)) process.env.PATH += `:${LINKS}`
}

/** Takes a package and the name of its program by command, and installs those that are missing. */
export function installFromConda(programs) {
  addCondaCommands()
  const missing = Object.entries(programs).filter(([command]) => !hasCommand(command))
  if (missing.length === 0) return
  const installer = ['micromamba', 'mamba', 'conda'].find(hasCommand)
  if (!installer) {
    const names = missing.map(([command]) => command).join(', ')
    return console.warn(`Missing: ${names}. They come from conda-forge, which needs micromamba.`)
  }
  mkdirSync(LINKS, { recursive: true })
  for (const [command, [spec, program]] of missing) {
    console.log(`Installing ${spec} with ${installer}`)
    const prefix = prefixFor(command, program)
    attempt(
      `${installer} create -q -y -p "${prefix}" --override-channels -c conda-forge ${spec}`,
      FOLDER,
    )
    if (!existsSync(join(FOLDER, command, 'bin', program))) continue
    rmSync(join(LINKS, command), { force: true })
    symlinkSync(join('..', command, 'bin', program), join(LINKS, command))
  }
}
