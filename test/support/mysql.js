// Real MariaDB and MySQL servers, each on a free loopback port.
import { cpSync } from 'node:fs'
import mysql from 'mysql2/promise'
import { condaProgram } from '../../scripts/conda.js'
import { atEnd, later, shared } from './cleanup.js'
import { oncePerRun } from './once-per-run.js'
import { describeWith, run } from './process.js'
import { freePort } from './redis.js'
import { startProgram, temporaryFolder } from './servers.js'

// Nothing here has to survive a crash, and small files are quicker to copy.
const COMMON = [
  ...(process.getuid() === 0 ? ['--user=root'] : []),
  '--innodb-buffer-pool-size=32M',
  '--innodb-flush-log-at-trx-commit=0',
  '--innodb-doublewrite=0',
  '--innodb-file-per-table=0',
  '--innodb-use-native-aio=0',
  '--performance-schema=0',
]
const MARIADB = [...COMMON, '--innodb-log-file-size=8M']
const MYSQL = [...COMMON, '--innodb-redo-log-capacity=16M', '--skip-log-bin']

// A server that starts deletes the temporary tables that it finds, so each needs a folder of its own.
const placesIn = (folder) => ['--no-defaults', `--datadir=${folder}/data`, `--tmpdir=${folder}`]

/** MariaDB is Debian's, and MySQL is conda-forge's. */
const SERVERS = {
  MariaDB: {
    needs: 'mariadb-install-db',
    install: (folder) =>
      run('mariadb-install-db', [
        ...[...placesIn(folder), ...MARIADB],
        ...['--auth-root-authentication-method=normal', '--skip-test-db', '--skip-name-resolve'],
      ]),
    command: () => ['mariadbd', ...MARIADB, '--character-set-server=utf8mb4'],
  },
  MySQL: {
    needs: 'mysql9',
    install: (folder) =>
      run(condaProgram('mysql9', 'mysqld'), [
        ...[...placesIn(folder), ...MYSQL, '--initialize-insecure'],
      ]),
    command: () => [condaProgram('mysql9', 'mysqld'), ...MYSQL, '--mysqlx=0', '--tls-version='],
  },
}
let current = 'MariaDB'

/** `describe`, with `newMysqlDatabase` and `startMysql` using that server in its tests and hooks. */
export const describeOn = (server, title, define) =>
  describeWith(SERVERS[server].needs)(`${title}, on ${server}`, function () {
    let outer
    before(() => void ([outer, current] = [current, server]))
    define.call(this, server)
    after(() => void (current = outer))
  })

export function describeEachMysql(title, define) {
  for (const server of Object.keys(SERVERS)) describeOn(server, title, define)
}

/** Gives its port. `settings` are more options for the server. */
export async function startMysql({ server = current, settings = [], cleanUp = later } = {}) {
  const { install, command } = SERVERS[server]
  // Making a new data folder takes seconds, so all the servers of a run copy one.
  const empty = await oncePerRun(server, install)
  const [folder, port] = [temporaryFolder(cleanUp), await freePort()]
  cpSync(empty, folder, { recursive: true })
  const [program, ...own] = command()
  const args = [
    ...[...placesIn(folder), `--socket=${folder}/socket`, ...own],
    ...['--bind-address=127.0.0.1', `--port=${port}`, '--local-infile=1', '--secure-file-priv='],
    ...settings,
  ]
  await startProgram(program, args, /ready for connections/, cleanUp)
  return port
}

const sharedMysql = shared((server) => startMysql({ server, cleanUp: atEnd }))
let databases = 0

/** An empty database on the server at `port`, or else on one that all tests share. */
export async function newMysqlDatabase({ server = current, port } = {}) {
  port ??= await sharedMysql(server)
  const name = `test${++databases}`
  const config = { host: '127.0.0.1', port, user: 'root', database: name }
  const open = (more) => mysql.createConnection({ ...config, multipleStatements: true, ...more })
  const own = await open({ database: undefined })
  await own.query(`CREATE DATABASE ${name}; USE ${name}`)
  // Tables of one name share their tags on a whole server, so none may be left for the next test.
  later(() => own.query(`DROP DATABASE ${name}`).then(() => own.end()))
  return {
    name,
    port,
    config,
    url: `mysql://root@127.0.0.1:${port}/${name}`,
    query: async (...args) => (await own.query(...args))[0],
    async connect(more) {
      const connection = (await open(more)).on('error', () => {})
      later(() => connection.destroy())
      return connection
    },
  }
}
