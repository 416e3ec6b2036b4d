import assert from 'node:assert/strict'
import type { Store } from '../store/store.js'

/** `it` from mocha, `test` from node:test, Vitest or Jest. */
type DefineTest = (title: string, test: () => Promise<void>) => unknown

const HOUR = 3_600_000
const bytes = (text: string) => Buffer.from(text)

async function expectAt(store: Store, key: string, expected: Uint8Array | undefined) {
  const found = await store.get(key)
  if (!expected) return assert.equal(found, undefined, `${key} should give undefined`)
  assert.ok(found instanceof Uint8Array, `${key} should give a Uint8Array`)
  assert.ok(Buffer.compare(found, expected) === 0, `${key} gave other bytes than it was given`)
}

async function expectKept(store: Store, values: Record<string, Uint8Array>, ttlMs = HOUR) {
  const pairs = Object.entries(values)
  await Promise.all(pairs.map(([key, value]) => store.set(key, value, ttlMs)))
  await Promise.all(pairs.map(([key, value]) => expectAt(store, key, value)))
}

const named = (keys: string[]) => Object.fromEntries(keys.map((key) => [key, bytes(key)]))

const CONTRACT: Record<string, (store: Store) => Promise<void> | void> = {
  'has a name': ({ name }) => assert.ok(typeof name === 'string' && name !== ''),

  'gives undefined for a key that was never set': (store) => expectAt(store, 'absent', undefined),

  'keeps all 256 byte values': (store) =>
    expectKept(store, { all: Uint8Array.from({ length: 256 }, (_, byte) => byte) }),

  'keeps only the viewed part of a larger buffer': (store) =>
    expectKept(store, { part: new Uint8Array([1, 2, 3, 4, 5]).subarray(1, 4) }),

  'keeps half a megabyte': (store) => expectKept(store, { large: Buffer.alloc(2 ** 19, 'abc') }),

  'tells keys apart by case, and by their 64th character': (store) =>
    expectKept(
      store,
      named([
        'key',
        'Key',
        '-',
        '_',
        'constructor',
        ...['a', 'b'].map((end) => end.padStart(64, 'k')),
      ]),
    ),

  'keeps concurrent calls apart': (store) =>
    expectKept(store, named(Array.from({ length: 200 }, (_, index) => `key${index}`))),

  async 'takes lifetimes from a millisecond to a year'(store) {
    await store.set('brief', bytes('brief'), 1)
    await expectKept(store, named(['lasting']), 365 * 24 * HOUR)
  },

  async 'replaces a value'(store) {
    await expectKept(store, { key: bytes('the first, and longer') })
    await expectKept(store, { key: bytes('the second') })
  },

  async 'deletes one key, whether it is there or not'(store) {
    await expectKept(store, named(['gone', 'kept']))
    await store.delete('gone')
    await store.delete('gone')
    await expectAt(store, 'gone', undefined)
    await expectAt(store, 'kept', bytes('kept'))
  },

  async 'lists its keys, if it can'(store) {
    if (!store.keys) return
    const names = Array.from({ length: 1200 }, (_, index) => `key${index}`)
    await expectKept(store, named(names))
    const listed = new Set<string>()
    for await (const page of store.keys()) for (const key of page) listed.add(key)
    assert.deepEqual(listed, new Set(names))
  },

  async 'clears every key, and works afterwards'(store) {
    const values = named(Array.from({ length: 1200 }, (_, index) => `key${index}`))
    await expectKept(store, values)
    await store.clear()
    await Promise.all(Object.keys(values).map((key) => expectAt(store, key, undefined)))
    await expectKept(store, named(['after']))
  },
}

/**
 * Defines the tests that every store must pass. Each test creates a store, clears it, and closes it
 * afterwards.
 *
 * Warning: the tests call `clear()`, so do not point them at data that you want to keep.
 *
 * @example
 * storeContract(test, () => myStore())
 */
export function storeContract(it: DefineTest, makeStore: () => Store | Promise<Store>): void {
  for (const [title, check] of Object.entries(CONTRACT)) {
    it(title, async () => {
      const store = await makeStore()
      try {
        await store.clear()
        await check(store)
      } finally {
        await store.close?.()
      }
    })
  }
}
