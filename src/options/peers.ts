import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'

/**
 * The oldest version of each optional peer that its adapter works with. package.json accepts any
 * version, because an app may have an older one for its own use and never load that adapter.
 */
const OLDEST = {
  'better-sqlite3': '11.0.0',
  'hot-shots': '10.0.0',
  ioredis: '5.3.0',
  iovalkey: '0.1.0',
  keyv: '5.6.0',
  memjs: '1.3.2',
  msgpackr: '1.11.0',
  'prom-client': '14.0.0',
  redis: '5.0.0',
}

export type Peer = keyof typeof OLDEST

declare const __webpack_require__: unknown

/** Where this code is unless the app has bundled it: as compiled, or in a release's own files. */
const OWN_FILE =
  /\/src\/options\/peers\.js$|[\\/]herdless[\\/]dist[\\/](?:cjs[\\/])?(?:adapters|chunks)[\\/]/

// webpack gives a module the URL of its source file.
export const isBundled = () =>
  typeof __webpack_require__ === 'function' || !OWN_FILE.test(String(import.meta.url))

/** The path of a peer's main file, or undefined if the app has not installed it. */
export function locatePeer(name: Peer): string | undefined {
  try {
    return createRequire(import.meta.url).resolve(name)
  } catch {
    // Node, Jest and Yarn's Plug'n'Play each word this error in their own way.
    return undefined
  }
}

/** A package's `exports` may hide its package.json, so this looks for the file above the main one. */
function versionOf(name: Peer): string | undefined {
  for (let path = locatePeer(name); path && path !== dirname(path); path = dirname(path)) {
    try {
      const text = readFileSync(join(dirname(path), 'package.json'), 'utf8')
      const { version } = JSON.parse(text) as { version?: string }
      if (version) return version
    } catch {
      // This folder has no package.json.
    }
  }
  return undefined
}

/**
 * Says why the installed version of a peer cannot be used, if it cannot. A bundle has its own copy,
 * of which the packages on disk say nothing.
 */
export function peerTrouble(name: Peer): string | undefined {
  const version = isBundled() ? undefined : versionOf(name)
  if (!version || version.localeCompare(OLDEST[name], 'en', { numeric: true }) >= 0) return
  return `${name} ${OLDEST[name]} or later, but ${version} is installed`
}

/** Throws if a peer is too old for `user`, which is the function or entry point that needs it. */
export function checkPeer(name: Peer, user: string): void {
  const trouble = peerTrouble(name)
  if (trouble)
    throw new Error(`herdless: ${user} needs ${trouble}. Run: npm install ${name}@latest`)
}
