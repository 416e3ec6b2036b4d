import { chmodSync, cpSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { build } from 'esbuild'
import { oncePerRun } from './once-per-run.js'
import { root } from './process.js'

const { resolve } = createRequire(import.meta.url)

// The copy lies where a release has its command. From there the package finds its version, and it
// loads a Redis client as it does when installed, which differs from how it does in an app's bundle.
const PROGRAM = 'adapters/cli/program'

const ownPackage = {
  name: 'herdless',
  setup: (esbuild) =>
    esbuild.onResolve({ filter: /^herdless($|\/)/ }, ({ path }) => ({ path: resolve(path) })),
}

/**
 * Gives the path of a copy of a program that contains the package, for programs that the tests start
 * many times. Node takes longer to load the package's separate modules than most of those run.
 */
export async function bundled(program) {
  // Coverage is counted for the separate modules.
  if (process.env.NODE_V8_COVERAGE) return join(root, program)
  const fileIn = (folder) => join(folder, `herdless/dist/${PROGRAM}.js`)
  async function fill(folder) {
    await build({
      entryPoints: { [PROGRAM]: join(root, program) },
      outdir: join(folder, 'herdless/dist'),
      bundle: true,
      // Without chunks, the drivers that the package loads on demand would all load at the start.
      splitting: true,
      chunkNames: 'chunks/[name]-[hash]',
      packages: 'external',
      plugins: [ownPackage],
      format: 'esm',
      platform: 'node',
    })
    chmodSync(fileIn(folder), 0o755)
    cpSync(join(root, 'package.json'), join(folder, 'herdless/package.json'))
  }
  return fileIn(await oncePerRun(program.replaceAll('/', '-'), fill))
}
