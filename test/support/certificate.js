import { execFileSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

const made = {}

/** A self-signed certificate for one loopback name, as text and as files. */
export function certificate(name = 'IP:127.0.0.1') {
  if (made[name]) return made[name]
  const folder = mkdtempSync(join(tmpdir(), 'herdless-tls-'))
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }))
  const [keyFile, certFile] = ['key.pem', 'cert.pem'].map((name) => join(folder, name))
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
  const subject = `-subj /CN=localhost -addext subjectAltName=${name}`
  const args = [...`${request} ${subject}`.split(' '), '-keyout', keyFile, '-out', certFile]
  execFileSync('openssl', args, { stdio: 'pipe' })
  made[name] = { keyFile, certFile, key: readFileSync(keyFile), cert: readFileSync(certFile) }
  return made[name]
}
