import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCommand } from '../../scripts/install.js'
import { freePort } from '../../test/support/redis.js'
import { fetchFrom } from './compare.js'
import { pinned, startApp } from './server.js'

// Where Debian puts both.
process.env.PATH += ':/usr/sbin'

const varnish = (folder, port, origin) => [
  'varnishd',
  `-F -j none -T none -t 3600 -s malloc,256m -a 127.0.0.1:${port} -b 127.0.0.1:${origin} -n`
    .split(' ')
    .concat(folder),
]

function nginx(folder, port, origin) {
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${name};`,
  )
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http {
      ${temporary.join(' ')}
      access_log off; sendfile on; tcp_nopush on; open_file_cache max=100; keepalive_requests 100000000;
      proxy_cache_path cache keys_zone=all:10m;
      server {
        listen 127.0.0.1:${port};
        location / { proxy_pass http://127.0.0.1:${origin}; proxy_cache all; proxy_cache_valid 1h; }
      }
    }`
  writeFileSync(join(folder, 'nginx.conf'), config)
  return ['nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'error.log']]
}

/** A proxy before the uncached app. Only the proxy's CPU is counted, so it is fair for hits alone. */
async function startProxy(commandFor, settings) {
  const origin = await startApp('uncached', settings)
  const [folder, port] = [mkdtempSync(join(tmpdir(), 'herdless-proxy-')), await freePort()]
  const child = pinned(0, ...commandFor(folder, port, origin.port), { stdio: 'ignore' })
  for (let left = 300; !(await fetchFrom({ port }, '/').catch(() => {})); left--) {
    if (left === 0 || child.exitCode !== null) throw new Error(`${commandFor.name} did not start`)
    await sleep(100)
  }
  async function stop() {
    await Promise.all([child.stop(), origin.stop()])
    rmSync(folder, { recursive: true, force: true })
  }
  return { port, pid: child.pid, runs: origin.runs, stop }
}

/** Those that are installed. */
export const proxies = {
  ...(hasCommand('varnishd') && { varnish: (settings) => startProxy(varnish, settings) }),
  ...(hasCommand('nginx') && { nginx: (settings) => startProxy(nginx, settings) }),
}
