// Relies on the fields that tell Keyv 5 from 6, on its default `Map`, and on @keyv/mongo's
// `opts.collection`. If they change, a store is refused, or `clear()` empties a namespace with a
// longer name.
import { types } from 'node:util'
import type { Keyv } from 'keyv'
import { asBuffer } from '../../src/entry/bytes.js'
import { fields, isRecord } from '../../src/options/check.js'
import type { Store, TierOptions } from '../../src/store/store.js'
import { TIER_CHECKS, tierOptionsIn } from '../../src/store/tier-options.js'

export type KeyvStoreOptions = TierOptions

/** Keyv 6 has no `throwOnErrors`, and it wraps a Map or an adapter that was written for Keyv 5. */
const isKeyv6 = (keyv: object): boolean => 'serialization' in keyv && 'checkExpired' in keyv

function checkKeyv(keyv: unknown): void {
  const refuse = (what: string, fix: string) =>
    new TypeError(`herdless: keyvStore was given ${what}. ${fix}`)
  const usual = "Use new Keyv(adapter, { namespace: 'herdless', throwOnErrors: true })."
  if (!isRecord(keyv) || !('throwOnErrors' in keyv || isKeyv6(keyv)))
    throw refuse('no Keyv of version 5.6 or later', usual)
  if (!isKeyv6(keyv) && !keyv.throwOnErrors)
    throw refuse('a Keyv that hides errors from the circuit breaker', usual)
  if (!keyv.namespace || keyv.namespace === 'keyv') {
    throw refuse(
      'a Keyv with no namespace of its own, so clear() would remove other data',
      "Give it the option namespace: 'herdless'.",
    )
  }
}

interface Adapter {
  readonly store?: Adapter
  readonly opts?: { readonly collection?: string }
  iterator(namespace: string | undefined): AsyncIterable<[key: string, value: unknown]>
  delete(key: string): Promise<unknown>
}

function adapterOf(keyv: Keyv): Adapter {
  const outer = keyv.store as Adapter
  return (isKeyv6(keyv) && outer.store) || outer
}

/**
 * The `clear` of @keyv/mongo 3 also empties every namespace that only begins with this one. Its
 * options identify it, because a minifier changes the name of its class.
 */
async function clear(keyv: Keyv): Promise<void> {
  const adapter = adapterOf(keyv)
  if (adapter.opts?.collection === undefined) return keyv.clear()
  for await (const [key] of adapter.iterator(keyv.namespace)) await adapter.delete(key)
}

type Call = <T>(work: () => Promise<T>) => Promise<T>

/**
 * Once anything listens for its errors, Keyv 6 answers a failed call as if the key were missing. This
 * makes a call reject if an error is emitted while it runs, so that the circuit breaker sees it.
 */
function rejectingOnError(keyv: Keyv): Call {
  let running = 0
  let last: { error: unknown } | undefined
  const note = (error: unknown) => void (last = { error })
  return async (work) => {
    const before = last
    // Between calls nothing listens, so the app's own calls throw as they would without herdless.
    if (running++ === 0) keyv.on('error', note)
    try {
      const result = await work()
      if (last && last !== before) throw last.error
      return result
    } finally {
      if (--running === 0) keyv.off('error', note)
    }
  }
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
  const call: Call = isKeyv6(keyv) ? rejectingOnError(keyv) : (work) => work()
  // Keyv 6 leaves the namespace to any adapter that has all its methods, but one that was written for
  // Keyv 5 may expect to find it in the key. Its namespaces would then share their entries.
  const prefix = isKeyv6(keyv) ? `${keyv.namespace}:` : ''
  return {
    name: 'keyv',
    shared: !types.isMap(adapterOf(keyv)),
    ...tierOptionsIn(options),
    async get(key) {
      const text = await call(() => keyv.get<unknown>(prefix + key))
      return typeof text === 'string' ? Buffer.from(text, 'base64') : undefined
    },
    async set(key, bytes, ttlMs) {
      // Store base64 text, because every Keyv serializer preserves strings.
      const text = asBuffer(bytes).toString('base64')
      const isSet = await call(() => keyv.set(prefix + key, text, Math.ceil(ttlMs)))
      if (!isSet) throw new Error('the Keyv adapter refused the entry')
    },
    delete: async (key) => void (await call(() => keyv.delete(prefix + key))),
    clear: () => call(() => clear(keyv)),
  }
}
