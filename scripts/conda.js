// Installs the servers that Debian lacks, or has only in an older version, from conda-forge.
import { existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { attempt, hasCommand } from './install.js'

const FOLDER = fileURLToPath(new URL('../node_modules/.conda', import.meta.url))
// Only these links are put on the path, so that no package hides the system's own redis-server.
const LINKS = join(FOLDER, 'bin')

/** The path of another program in the package that was installed for `command`. */
export const condaProgram = (command, program) => join(FOLDER, command, 'bin', program)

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
    attempt(
      `${installer} create -q -y -p ./${command} --override-channels -c conda-forge ${spec}`,
      FOLDER,
    )
    if (!existsSync(join(FOLDER, command, 'bin', program))) continue
    rmSync(join(LINKS, command), { force: true })
    symlinkSync(join('..', command, 'bin', program), join(LINKS, command))
  }
}
