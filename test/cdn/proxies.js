// A real Varnish and a real nginx, set up as the recipe says.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmodSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { clientFor } from '../support/app.js'
import { later } from '../support/cleanup.js'
import { filesIn } from '../support/docs.js'
import { freePort } from '../support/redis.js'
import { temporaryFolder } from '../support/servers.js'
import { until } from '../support/wait.js'

const RECIPE = filesIn('docs/recipes/cdn.md')

async function start(command, args, port) {
  const child = spawn(command, args)
  let output = ''
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text))
  // Varnish's manager has to stop its own worker, so it is not killed outright.
  const stop = () => child.kill()
  process.once('exit', stop)
  later(async () => {
    process.off('exit', stop)
    if (child.exitCode === null && stop()) await once(child, 'exit')
  })
  const client = clientFor(port)
  await until(async () => child.exitCode !== null || client.options('/').catch(() => {}), 60_000)
  if (child.exitCode !== null) throw new Error(`${command} did not start:\n${output}`)
  return client
}

/** It takes turns among the `origins`. With `isStock`, it has no VCL of ours. */
export async function startVarnish(origins, { purges, isStock = false } = {}) {
  const [folder, port] = [temporaryFolder(), await freePort()]
  const backends = origins.map(
    (one, at) => `backend b${at} { .host = "127.0.0.1"; .port = "${one}"; }`,
  )
  const turns = `import directors;
    ${backends.join('\n')}
    sub vcl_init { new turns = directors.round_robin(); ${origins.map((_, at) => `turns.add_backend(b${at});`).join(' ')} }
    sub vcl_backend_fetch { set bereq.backend = turns.backend(); }`
  const vcl = isStock
    ? `vcl 4.1;\n${turns}`
    : RECIPE['default.vcl'].replace(/^backend default.*/m, turns)
  writeFileSync(join(folder, 'default.vcl'), vcl)
  chmodSync(folder, 0o755)
  const args = ['-F', '-j', 'none', '-T', 'none', '-s', 'malloc,16m', '-n', join(folder, 'work')]
  args.push(
    '-f',
    join(folder, 'default.vcl'),
    '-a',
    `127.0.0.1:${port}`,
    '-p',
    'thread_pool_min=10',
  )
  if (purges) args.push('-a', `purges=127.0.0.1:${purges}`)
  return start('varnishd', args, port)
}

export async function startNginx(origin) {
  const [folder, port] = [temporaryFolder(), await freePort()]
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (one) => `${one}_temp_path ${one};`,
  )
  const own = RECIPE['cache.conf'].replace('8080', `127.0.0.1:${port}`).replace('3000', origin)
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${paths.join(' ')} ${own} }`
  writeFileSync(join(folder, 'nginx.conf'), config)
  return start('nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'error.log'], port)
}

/** Varnish names two transactions for a hit: this one, and the one that stored the copy. */
export const isVarnishHit = ({ headers }) => headers['x-varnish'].includes(' ')
