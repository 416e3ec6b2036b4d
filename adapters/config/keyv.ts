import { createRequire } from 'node:module'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Keyv, KeyvStoreAdapter } from 'keyv'
import { type Check, fields, invalid, isRecord, text, word } from '../../src/options/check.js'
import { checkPeer } from '../../src/options/peers.js'
import type { Store } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'
import { keyvStore } from '../keyv/index.js'
import { withPeer } from './peer.js'

type Adapter = new (settings: unknown) => KeyvStoreAdapter

// The package is imported, so a file may only name one that is made for this.
const adapterName: Check<string> = (value, name) => {
  if (typeof value === 'string' && /^(?:@keyv\/|(?:@[\w-]+\/)?keyv-)[\w-]+$/.test(value))
    return value
  throw invalid(name, value, 'Name a Keyv adapter package, such as @keyv/mongo.')
}

const record: Check<object> = (value, name) => {
  if (isRecord(value)) return value
  throw invalid(name, '…', "Give the adapter's options as an object.")
}

const checkOptions = fields({
  ...TIER_CHECKS,
  adapter: adapterName,
  url: text,
  options: record,
  namespace: word,
})

/** Looks beside the config file first, because herdless does not list the adapters as its peers. */
async function importAdapter(name: string, folder: string): Promise<Adapter> {
  let specifier = name
  try {
    specifier = pathToFileURL(createRequire(join(folder, 'config')).resolve(name)).href
  } catch {
    // It may still be installed beside herdless.
  }
  let found: unknown = await withPeer(name, () => import(specifier))
  while (isRecord(found)) found = found.default
  if (typeof found !== 'function') throw new Error(`${name} exports no Keyv adapter.`)
  return found as Adapter
}

/** Adapters connect as soon as they are made, so this makes its own at the first use. */
export async function keyv(given: Record<string, unknown>, folder: string): Promise<Store> {
  const { adapter, url, options, namespace = 'herdless' } = checkOptions(given, 'keyvStore')
  checkPeer('keyv', 'a keyv store')
  const { Keyv } = await withPeer('keyv', () => import('keyv'))
  const Adapter = await importAdapter(adapterName(adapter, 'keyvStore.adapter'), resolve(folder))
  if (namespace === 'keyv') throw invalid('keyvStore.namespace', namespace, 'Use one of your own.')
  // Adapters differ in what they call the address.
  const settings = options ? { ...(url && { url, uri: url }), ...options } : url
  let opened: { client: Keyv; store: Store } | undefined
  const open = () => {
    if (opened) return opened.store
    const backend = new Adapter(settings)
    const client = new Keyv(backend, { namespace, throwOnErrors: true })
    // The circuit breaker reports outages.
    client.on('error', () => {})
    // Some adapters never try again after their first connection has failed.
    backend.on?.('error', () => {
      if (opened?.client === client) opened = undefined
      client.disconnect().catch(() => {})
    })
    opened = { client, store: keyvStore(client) }
    return opened.store
  }
  return {
    name: 'keyv',
    shared: true,
    ...tierOptionsIn(given),
    get: async (key) => open().get(key),
    set: async (key, bytes, ttlMs) => open().set(key, bytes, ttlMs),
    delete: async (key) => open().delete(key),
    clear: async () => open().clear(),
    close: async () => opened?.client.disconnect(),
  }
}
