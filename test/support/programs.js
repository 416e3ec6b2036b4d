import { spawnSync } from 'node:child_process'
import { addCondaCommands } from '../../scripts/conda.js'
import { hasCommand } from '../../scripts/install.js'

/** Each program that the tests run, and the Debian package that has it. */
export const PROGRAMS = {
  'redis-server': 'redis-server',
  memcached: 'memcached',
  initdb: 'postgresql',
  pgbouncer: 'pgbouncer',
  // These two packages have the programs alone, and start no service.
  'mariadb-install-db': 'mariadb-server-core',
  my_print_defaults: 'mariadb-client-core',
  varnishd: 'varnish',
  nginx: 'nginx-light',
  promtool: 'prometheus',
  chromium: 'chromium',
  openssl: 'openssl',
  curl: 'curl',
  git: 'git',
  script: 'bsdutils',
}

/** Those that come from conda-forge, with the package and the program's name in it. */
export const CONDA_PROGRAMS = {
  'redis8-server': ['redis-server=8', 'redis-server'],
  'valkey-server': ['valkey-server=9', 'valkey-server'],
  postgres18: ['postgresql=18', 'postgres'],
  mysql9: ['mysql-server=9', 'mysqld'],
  mongod: ['mongodb=8.0', 'mongod'],
}
addCondaCommands()

export const SERVERS = [
  ...Object.keys(CONDA_PROGRAMS),
  'redis-server',
  'memcached',
  'initdb',
  'pgbouncer',
  'mariadb-install-db',
  'varnishd',
  'nginx',
  'promtool',
  'chromium',
]

/** Packages are installed without their scripts, and this one has a binary to fetch or compile. */
export function hasSqlite() {
  const cwd = new URL('../..', import.meta.url)
  return spawnSync(process.execPath, ['-e', "require('better-sqlite3')()"], { cwd }).status === 0
}

const known = {}

export const isInstalled = (need) =>
  (known[need] ??= need === 'better-sqlite3' ? hasSqlite() : hasCommand(need))
