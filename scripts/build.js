// Compiles into an empty dist/, so that a deleted source file is never packed.
import { spawnSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { createRequire } from 'node:module'

const root = new URL('..', import.meta.url)
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')

rmSync(new URL('dist', root), { recursive: true, force: true })
process.exit(spawnSync(process.execPath, [tsc], { cwd: root, stdio: 'inherit' }).status ?? 1)
