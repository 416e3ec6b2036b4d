// Node takes longer to find and link some 200 small modules than to run them. So a release has one
// file for each entry point, and a few chunks that those share. Tests use the separate modules.
import {
  appendFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join, posix } from 'node:path'
import { buildSync } from 'esbuild'

const require = createRequire(import.meta.url)
const { resolve } = require

/**
 * Writes the `etag` package as an ES module, and returns the file's path. The package is CommonJS
 * and calls `require`, which an app that is bundled as an ES module does not have.
 */
function inlineEtag(dist) {
  const source = readFileSync(resolve('etag'), 'utf8')
    .replace('module.exports = etag', 'export default etag')
    .replace("var crypto = require('crypto')", "import * as crypto from 'node:crypto'")
    // The package needs `fs` only to recognise a file's statistics, and herdless passes it bodies.
    .replace("var Stats = require('fs').Stats", 'var Stats')
  if (/\brequire\(|\bexports\s*[.=]\s*\w/.test(source))
    throw new Error('The etag package has changed. Update inlineEtag in scripts/bundle.js.')
  const file = join(dist, 'etag.js')
  writeFileSync(file, source)
  return file
}

const folderOf = (name) => resolve(name).replace(new RegExp(`(?<=node_modules.${name}).*`), '')

/**
 * Returns the path of the OpenTelemetry API's ES modules. Node would load the package as some 45
 * CommonJS files, which takes longer than all of herdless. A second copy of the API is safe, because
 * every copy finds the app's SDK through one global.
 */
const inlineOpenTelemetry = () => join(folderOf('@opentelemetry/api'), 'build/esm/index.js')

// An alias covers a module's subpaths too, so each one that the source imports has to be listed.
const STAND_INS = [
  ...['async_hooks', 'buffer', 'crypto', 'diagnostics_channel', 'events', 'http', 'os'],
  ...['perf_hooks', 'querystring', 'timers', 'timers/promises', 'util', 'util/types', 'zlib'],
].map((name) => `node:${name}`)

/**
 * Writes a module that stands for a built-in one and reads only the exports that are used, and
 * returns its folder. An `import` of a built-in module calls all of its getters. On Node 24 those of
 * `node:http` load undici, TLS and HTTP/2, and those of `node:util` load worker threads.
 */
function standIn(dist, name) {
  const lines = [
    `const builtin = process.getBuiltinModule('${name}')`,
    'const read = (key) => builtin[key]',
    'export default builtin',
    ...Object.keys(require(name)).map(
      (key) => `export const ${key} = /* @__PURE__ */ read('${key}')`,
    ),
  ]
  const folder = join(dist, 'built-in', name.replace('node:', ''))
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'index.js'), lines.join('\n'))
  return folder
}

/** The licence of each package that the bundles contain, which must travel with its code. */
function licencesOf(names) {
  const sections = names.map((name) => {
    const folder = folderOf(name)
    const { version } = JSON.parse(readFileSync(join(folder, 'package.json')))
    return `${name} ${version}\n\n${readFileSync(join(folder, 'LICENSE'), 'utf8').trim()}\n`
  })
  return ['The files in this folder include code from these packages.\n', ...sections].join('\n')
}

/**
 * esbuild makes a chunk for each set of entry points that share a module, so one import would load
 * some twenty files. This makes an entry point that needs part of a base import all of it, and the
 * base then stays in one chunk. A base leaves out the modules of the bases before it.
 */
function keepTogether(bases, options) {
  const { inputs } = buildSync({ ...options, metafile: true }).metafile
  function modulesOf(entry) {
    const found = new Set([entry])
    for (const file of found)
      for (const { path, external } of inputs[file].imports) if (!external) found.add(path)
    return [...found]
  }
  const taken = new Set()
  for (const base of bases) {
    const own = new Set(modulesOf(base).filter((file) => !taken.has(file)))
    for (const entry of options.entryPoints) {
      if (entry === base || !modulesOf(entry).some((file) => own.has(file))) continue
      const path = posix.relative(posix.dirname(entry), base)
      appendFileSync(join(options.absWorkingDir, entry), `\nimport './${path}'\n`)
    }
    for (const file of own) taken.add(file)
  }
}

/** Replaces the modules in a `dist` folder with their bundles. */
export function bundle(dist) {
  const { exports, bin } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url)))
  const entries = [...Object.values(exports).flatMap((one) => one.import ?? []), bin.herdless]
  const inlined = { etag: inlineEtag(dist), '@opentelemetry/api': inlineOpenTelemetry() }
  const standIns = STAND_INS.map((name) => [name, standIn(dist, name)])
  const options = {
    absWorkingDir: dist,
    entryPoints: entries.map((file) => posix.relative('dist', file)),
    outdir: dist,
    outbase: dist,
    chunkNames: 'chunks/[name]-[hash]',
    bundle: true,
    splitting: true,
    packages: 'external',
    alias: { ...inlined, ...Object.fromEntries(standIns) },
    format: 'esm',
    platform: 'node',
    allowOverwrite: true,
    write: false,
    // The imports that `keepTogether` adds are meant to have no effect but on the chunks.
    logOverride: { 'ignored-bare-import': 'silent' },
  }
  keepTogether(['src/index.js', 'adapters/express/index.js'], options)
  const { outputFiles } = buildSync(options)
  for (const name of ['cjs', 'built-in']) rmSync(join(dist, name), { recursive: true, force: true })
  for (const file of readdirSync(dist, { recursive: true }))
    if (/\.js(?:\.map)?$/.test(file)) rmSync(join(dist, file))
  for (const { path, text } of outputFiles) {
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, text, { mode: text.startsWith('#!') ? 0o755 : 0o644 })
  }
  writeFileSync(join(dist, 'THIRD-PARTY-LICENSES.txt'), licencesOf(Object.keys(inlined)))
}
