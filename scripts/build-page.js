// Folds the dashboard into one module, so that it needs no files at run time and survives bundling.
import { createHash } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'

const at = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))

function bundle(name) {
  const options = { bundle: true, minify: true, write: false, target: 'es2022' }
  return buildSync({ ...options, entryPoints: [at(`adapters/admin/page/${name}`)] }).outputFiles[0]
    .text
}

const [script, style] = [bundle('main.ts'), bundle('style.css')]
const allowed = (text) => `'sha256-${createHash('sha256').update(text).digest('base64')}'`

const html = readFileSync(at('adapters/admin/page/index.html'), 'utf8')
  .replace('<!-- style -->', () => `<style>${style}</style>`)
  .replace('<!-- script -->', () => `<script>${script}</script>`)

const policy = [
  "default-src 'none'",
  `script-src ${allowed(script)}`,
  `style-src ${allowed(style)}`,
  "connect-src 'self'",
  'img-src data:',
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ')

const lines = Object.entries({ html, policy }).map(
  ([name, text]) => `export const ${name} = ${JSON.stringify(text)}\n`,
)
writeFileSync(at('dist/adapters/admin/assets.js'), lines.join(''))
