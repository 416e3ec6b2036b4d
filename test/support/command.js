import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { TOKEN } from './admin.js'
import { bundled } from './bundled.js'
import { LOOPBACK_ENV, root } from './process.js'
import { temporaryFolder } from './servers.js'

const MAIN = 'dist/adapters/cli/main.js'
export const COMMAND = join(root, MAIN)
export const ENV = { ...LOOPBACK_ENV, HERDLESS_TOKEN: TOKEN, HERDLESS_URL: '' }

/** Runs the command to its end. */
export async function herdless(args, { input = '', env } = {}) {
  const program = await bundled(MAIN)
  return new Promise((resolve) => {
    const options = { env: { ...ENV, ...env }, maxBuffer: 2 ** 26 }
    const child = execFile(program, args, options, (error, out, err) =>
      resolve({ code: error?.code ?? 0, out, err }),
    )
    child.stdin.on('error', () => {}).end(input)
  })
}

export function fileWith(name, content) {
  const path = join(temporaryFolder(), name)
  writeFileSync(path, content)
  return path
}

/** One text, as people's editors save it. */
export const SAVED_AS = {
  'a byte-order mark': (text) => `\uFEFF${text}`,
  'UTF-16 and CRLF': (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'big-endian UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  'CR alone': (text) => text.replaceAll('\n', '\r'),
  'blank lines and trailing spaces': (text) => `\n \n${text.replaceAll('\n', ' \t\n\n')}`,
}
