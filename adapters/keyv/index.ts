import type { Keyv } from 'keyv'
import { asBuffer } from '../../src/entry/bytes.js'
import { fields, isRecord } from '../../src/options/check.js'
import type { Store, TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'

export type KeyvStoreOptions = TierOptions

function checkKeyv(keyv: unknown): void {
  const refuse = (what: string, fix: string) =>
    new TypeError(`herdless: keyvStore was given ${what}. ${fix}`)
  const usual = "Use new Keyv(adapter, { namespace: 'herdless', throwOnErrors: true })."
  if (!isRecord(keyv) || !('throwOnErrors' in keyv))
    throw refuse('no Keyv of version 5.6 or later', usual)
  if (!keyv.throwOnErrors) throw refuse('a Keyv that hides errors from the circuit breaker', usual)
  if (!keyv.namespace || keyv.namespace === 'keyv') {
    throw refuse('a Keyv with no namespace of its own, so clear() would remove other data', usual)
  }
}

interface Listable {
  iterator(namespace: string | undefined): AsyncIterable<[key: string, value: unknown]>
  delete(key: string): Promise<unknown>
}

/** @keyv/mongo's own `clear` also empties every namespace that only begins with this one. */
async function clear(keyv: Keyv): Promise<void> {
  const adapter = keyv.store as Listable
  if (adapter.constructor.name !== 'KeyvMongo') return keyv.clear()
  for await (const [key] of adapter.iterator(keyv.namespace)) await adapter.delete(key)
}

/**
 * Creates a store backed by any Keyv adapter. Closing the cache does not disconnect the Keyv.
 *
 * Warning: clearing the store empties the Keyv's whole namespace, so keep no other data in it.
 *
 * @example
 * keyvStore(new Keyv(new KeyvPostgres(url), { namespace: 'herdless', throwOnErrors: true }))
 */
export function keyvStore(keyv: Keyv, options: KeyvStoreOptions = {}): Store {
  checkKeyv(keyv)
  fields(TIER_CHECKS)(options, 'keyvStore')
  return {
    name: 'keyv',
    shared: !(keyv.store instanceof Map),
    ...tierOptionsIn(options),
    async get(key) {
      const text = await keyv.get<unknown>(key)
      return typeof text === 'string' ? Buffer.from(text, 'base64') : undefined
    },
    async set(key, bytes, ttlMs) {
      // Store base64 text, because every Keyv serializer preserves strings.
      const isSet = await keyv.set(key, asBuffer(bytes).toString('base64'), Math.ceil(ttlMs))
      if (!isSet) throw new Error('the Keyv adapter refused the entry')
    },
    delete: async (key) => void (await keyv.delete(key)),
    clear: () => clear(keyv),
  }
}
