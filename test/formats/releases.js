// Builds an earlier release from this repository's history.
import { spawnSync } from 'node:child_process'
import { cpSync, readdirSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { atEnd } from '../support/cleanup.js'
import { root, run } from '../support/process.js'
import { temporaryFolder } from '../support/servers.js'

/** The commit of each release. */
export const RELEASES = { '0.1.0': 'e034fdb', '0.2.0': 'f62021d' }

/** Says why a commit cannot be built in `cwd`, if it cannot. */
export function missingHistory(commit, cwd = root) {
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd }).status === 0) return
  return `This checkout lacks commit ${commit}. In a shallow clone, run: git fetch --unshallow`
}

/** Returns a folder in which `release-app.js` imports that commit's herdless. */
export async function buildRelease(commit) {
  const cwd = temporaryFolder(atEnd)
  await run('git', ['archive', '--output', join(cwd, 'source.tar'), commit])
  await run('tar', ['-xf', 'source.tar'], { cwd })
  symlinkSync(join(root, 'node_modules'), join(cwd, 'node_modules'))
  const sources = ['src', 'adapters'].flatMap((folder) =>
    readdirSync(join(cwd, folder), { recursive: true }).map((file) => join(folder, file)),
  )
  // This only strips the types, for which tsc would take several seconds.
  await build({
    absWorkingDir: cwd,
    entryPoints: sources.filter((file) => /(?<!\.d)\.ts$/.test(file)),
    outbase: '.',
    outdir: 'dist',
    format: 'esm',
    platform: 'node',
    target: 'node20',
    logLevel: 'error',
  })
  cpSync(new URL('release-app.js', import.meta.url), join(cwd, 'release-app.js'))
  return cwd
}
