import { execFileSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

let made

/** A self-signed certificate for 127.0.0.1, as text and as files. */
export function certificate() {
  if (made) return made
  const folder = mkdtempSync(join(tmpdir(), 'herdless-tls-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  const [keyFile, certFile] = ['key.pem', 'cert.pem'].map((name) => join(folder, name))
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
  const subject = '-subj /CN=localhost -addext subjectAltName=IP:127.0.0.1'
  const args = [...`${request} ${subject}`.split(' '), '-keyout', keyFile, '-out', certFile]
  execFileSync('openssl', args, { stdio: 'pipe' })
  made = { keyFile, certFile, key: readFileSync(keyFile), cert: readFileSync(certFile) }
  return made
}
