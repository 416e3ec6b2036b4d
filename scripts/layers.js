// An ESLint rule that keeps imports running one way. docs/internals/architecture.md explains the layers.
import { existsSync, readFileSync, statSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import ts from 'typescript'

/** A file may import from its own folder and from the rows above it, and from nowhere else. */
export const LAYERS = [
  ['src/time', 'src/options', 'src/eviction'],
  ['src/entry'],
  ['src/http', 'src/flight', 'src/telemetry'],
  ['src/store'],
  ['src/fleet'],
  ['src/cdn'],
  ['src/engine'],
  ['src/dependencies', 'src/checking'],
  ['src/read-through'],
  ['src/values'],
  ['src/cache-options.ts'],
  ['src/cache.ts'],
  ['src/rules'],
  ['src/host'],
  ['src/observe'],
  ['src/wire'],
  ['src/sql'],
  ['src/mount/stored'],
  ['src/mount/report'],
  ['src/mount/request-state.ts'],
  ['src/mount/stray-writes.ts', 'src/mount/early.ts'],
  ['src/mount/arrival.ts'],
  ['src/mount/mount.ts'],
  ['src/mount/match'],
  ['src/mount/read', 'src/mount/respond'],
  ['src/mount/fill'],
  ['src/mount/check', 'src/mount/write', 'src/mount/refresh.ts'],
  ['src/mount/lookup.ts'],
  ['src/mount/handle.ts'],
  ['src/operations', 'src/testing'],
  ['src/index.ts'],
  [
    'adapters/express',
    'adapters/fastify',
    'adapters/node',
    'adapters/redis',
    'adapters/sqlite',
    'adapters/memcached',
    'adapters/keyv',
    'adapters/s3',
    'adapters/postgres',
    'adapters/mysql',
    'adapters/mongodb',
    'adapters/msgpack',
    'adapters/prometheus',
    'adapters/statsd',
    'adapters/graphql',
  ],
  ['adapters/admin', 'adapters/config', 'adapters/nestjs'],
  ['adapters/cli'],
]

function layerOf(path) {
  for (const [row, names] of LAYERS.entries()) {
    const name = names.find((one) => path === one || path.startsWith(`${one}/`))
    if (name) return { row, name }
  }
  return undefined
}

/** The project's own files that `text` imports, type imports included. */
function importsIn(file, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({
      pos,
      target: join(dirname(file), fileName.replace(/\.js$/, '.ts')),
    }))
    .filter(({ target }) => existsSync(target))
}

// An editor keeps ESLint running, so a file is read again when it has changed.
const known = new Map()

function importsOf(file) {
  const { mtimeMs } = statSync(file)
  if (known.get(file)?.mtimeMs !== mtimeMs)
    known.set(file, { mtimeMs, imports: importsIn(file, readFileSync(file, 'utf8')) })
  return known.get(file).imports
}

/** A chain of imports that leads from `file` to `goal`, if there is one. */
function chainTo(goal, file, seen) {
  if (file === goal) return [file]
  if (seen.has(file)) return undefined
  seen.add(file)
  for (const { target } of importsOf(file)) {
    const chain = chainTo(goal, target, seen)
    if (chain) return [file, ...chain]
  }
  return undefined
}

export const layers = {
  meta: { type: 'problem', schema: [] },
  create({ filename, sourceCode, cwd, report }) {
    const pathOf = (file) => relative(cwd, file).replaceAll(sep, '/')
    const complain = (pos, message) => report({ loc: sourceCode.getLocFromIndex(pos), message })
    return {
      Program() {
        const own = layerOf(pathOf(filename))
        if (!own) return complain(0, 'This file is in no layer. Add it to scripts/layers.js.')
        const seen = new Set()
        for (const { pos, target } of importsIn(filename, sourceCode.text)) {
          const other = layerOf(pathOf(target))
          if (other && other.name !== own.name && other.row >= own.row) {
            complain(pos, `${own.name} may not import from ${other.name}, which is not below it.`)
            continue
          }
          const chain = chainTo(filename, target, seen)
          if (chain) complain(pos, `This import makes a cycle: ${chain.map(pathOf).join(' > ')}.`)
        }
      },
    }
  },
}
