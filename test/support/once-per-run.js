// Folders that are costly to fill, and that all of a run's files and workers share.
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { until } from './wait.js'

// Mocha loads this before it starts its workers, so they inherit the folder's name.
if (!process.env.TEST_RUN_FOLDER) {
  const tmp = fileURLToPath(new URL('../../tmp', import.meta.url))
  mkdirSync(tmp, { recursive: true })
  const folder = (process.env.TEST_RUN_FOLDER = mkdtempSync(join(tmp, 'run-')))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
}

/** Gives the folder of that name. The first caller fills it, and the others wait for that. */
export async function oncePerRun(name, fill) {
  const folder = join(process.env.TEST_RUN_FOLDER, name)
  const outcome = `${folder}.outcome`
  if (claim(folder)) {
    const failure = await new Promise((resolve) => resolve(fill(folder))).then(
      () => '',
      (error) => error.stack,
    )
    // A rename is atomic, so no other worker reads half of the file.
    writeFileSync(`${outcome}.new`, failure)
    renameSync(`${outcome}.new`, outcome)
  }
  await until(() => existsSync(outcome), 600_000)
  const failure = readFileSync(outcome, 'utf8')
  if (failure) throw new Error(`The run's "${name}" folder could not be made.\n${failure}`)
  return folder
}

function claim(folder) {
  try {
    mkdirSync(folder)
    return true
  } catch (error) {
    if (error.code !== 'EEXIST') throw error
    return false
  }
}
