// Real memcached, PostgreSQL, MongoDB and S3 servers, each on a free loopback port.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3'
import pg from 'pg'
import { condaProgram } from '../../scripts/conda.js'
import { atEnd, later, shared } from './cleanup.js'
import { describeWith, kill, root } from './process.js'
import { freePort } from './redis.js'
import { until } from './wait.js'

export function temporaryFolder(cleanUp = later) {
  const folder = mkdtempSync(join(tmpdir(), 'herdless-'))
  cleanUp(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

export async function startProgram(
  command,
  args,
  ready,
  cleanUp,
  { signal = 'SIGKILL', ...options } = {},
) {
  const child = spawn(command, args, options)
  let output = ''
  let isReady = false
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (text) => {
      isReady ||= ready.test(output + text)
      output = (output + text).slice(-4000)
    })
  const stop = () => child.kill(signal)
  process.once('exit', stop)
  cleanUp(async () => {
    process.off('exit', stop)
    if (signal === 'SIGKILL') await kill(child)
    else if (child.exitCode === null && stop()) await once(child, 'exit')
  })
  await until(() => isReady || child.exitCode !== null, 60_000)
  if (child.exitCode !== null) throw new Error(`${command} did not start:\n${output}`)
  return child
}

/** Neither memcached nor PostgreSQL runs as root. */
function ordinaryUser() {
  if (process.getuid() !== 0) return {}
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  return { uid: id('-u'), gid: id('-g') }
}

export async function startMemcached({ port, args = [], cleanUp = later } = {}) {
  port ??= await freePort()
  const all = ['-l', '127.0.0.1', '-p', port, '-U', 0, '-vv', ...args].map(String)
  const child = await startProgram('memcached', all, /server listening/, cleanUp, ordinaryUser())
  return {
    port,
    address: `127.0.0.1:${port}`,
    kill: () => kill(child),
    signal: (name) => child.kill(name),
  }
}

/** The options to run a server with, in a folder of its own. */
function serverOptions(cleanUp) {
  const [cwd, user] = [temporaryFolder(cleanUp), ordinaryUser()]
  if (user.uid) chownSync(cwd, user.uid, user.gid)
  return { ...user, cwd, env: { ...process.env, LC_ALL: 'C' } }
}

/** The command that each version of PostgreSQL needs. 15 is Debian's, and 18 is conda-forge's. */
const POSTGRES = { 15: 'initdb', 18: 'postgres18' }
let postgresVersion = 15

const postgresProgram = (name) =>
  postgresVersion === 15 ? name : condaProgram(POSTGRES[postgresVersion], name)

/**
 * `describe`, once for each version of PostgreSQL. `define` is given the version, and in its tests
 * and hooks `newDatabase` and `startPostgres` use that version.
 */
export function describeEachPostgres(title, define) {
  for (const version of Object.keys(POSTGRES).map(Number))
    describeWith(POSTGRES[version])(`${title}, on PostgreSQL ${version}`, function () {
      let outer
      before(() => void ([outer, postgresVersion] = [postgresVersion, version]))
      define.call(this, version)
      after(() => void (postgresVersion = outer))
    })
}

/** With `primary`, a port, it is a streaming replica of that server. `settings` are `name=value`. */
export async function startPostgres({ primary, settings = [], cleanUp = later } = {}) {
  const [options, port] = [serverOptions(cleanUp), await freePort()]
  const { cwd } = options
  const run = (name, ...args) => execFileSync(postgresProgram(name), args, options)
  const source = `postgres://test@127.0.0.1:${primary}/postgres`
  if (primary) run('pg_basebackup', '-D', 'data', '-d', source, '-R', '-c', 'fast', '-N')
  else run('initdb', '-D', 'data', '-U', 'test', '-A', 'trust', '-E', 'UTF8', '-N')
  const rules = ['guarded 127.0.0.1/32 scram-sha-256', 'all 127.0.0.1/32 trust']
  const lines = [
    ...rules.map((rule) => `host all ${rule}`),
    'host replication all 127.0.0.1/32 trust',
  ]
  writeFileSync(join(cwd, 'data/pg_hba.conf'), `${lines.join('\n')}\n`)
  const args = ['-D', 'data', '-h', '127.0.0.1', '-p', `${port}`, '-k', '', '-F']
  args.push(...['max_prepared_transactions=4', ...settings].flatMap((one) => ['-c', one]))
  await startProgram(postgresProgram('postgres'), args, /ready to accept/, cleanUp, {
    ...options,
    signal: 'SIGQUIT',
  })
  return port
}

/** A PgBouncer in front of the server on `target`. It gives its own port. */
export async function startPgBouncer(target, mode) {
  const [options, port] = [serverOptions(later), await freePort()]
  const settings = `[databases]
* = host=127.0.0.1 port=${target} user=test
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = ${mode}
`
  writeFileSync(join(options.cwd, 'pgbouncer.ini'), settings)
  await startProgram('pgbouncer', ['pgbouncer.ini'], /process up/, later, options)
  return port
}

async function connect(url) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  later(() => client.end())
  return client
}

const sharedPostgres = shared(() => startPostgres({ cleanUp: atEnd }))
let databases = 0

/** An empty database on the server at `port`, or else on one that all tests share. */
export async function newDatabase(port) {
  port ??= await sharedPostgres(postgresVersion)
  const name = `test${++databases}`
  const urlOn = (port, database = name) => `postgres://test@127.0.0.1:${port}/${database}`
  await (await connect(urlOn(port, 'postgres'))).query(`CREATE DATABASE ${name}`)
  const client = await connect(urlOn(port))
  return {
    port,
    name,
    urlOn,
    url: urlOn(port),
    query: (...args) => client.query(...args),
    connect: () => connect(urlOn(port)),
  }
}

export async function startMongo({ port, cleanUp = later } = {}) {
  port ??= await freePort()
  const args = ['--dbpath', temporaryFolder(cleanUp), '--bind_ip', '127.0.0.1', '--port', `${port}`]
  await startProgram('mongod', [...args, '--nounixsocket'], /Waiting for connections/, cleanUp)
  return `mongodb://127.0.0.1:${port}/test`
}

export async function startS3(cleanUp = later) {
  const port = await freePort()
  // s3rver makes its continuation tokens with DES.
  const args = ['--openssl-legacy-provider', join(root, 'node_modules/s3rver/bin/s3rver.js')]
  args.push(
    '-d',
    temporaryFolder(cleanUp),
    '-a',
    '127.0.0.1',
    '-p',
    `${port}`,
    '--no-vhost-buckets',
  )
  const child = await startProgram(process.execPath, args, /listening on/, cleanUp)
  const config = {
    endpoint: `http://127.0.0.1:${port}`,
    region: 'us-east-1',
    forcePathStyle: true,
    // On a busy machine, s3rver closes an idle connection just as it is used again.
    requestHandler: { httpAgent: { keepAlive: false } },
    credentials: { accessKeyId: 'S3RVER', secretAccessKey: 'S3RVER' },
  }
  const client = new S3Client(config)
  cleanUp(() => client.destroy())
  await client.send(new CreateBucketCommand({ Bucket: 'cache' }))
  return { client, config, kill: () => kill(child) }
}
