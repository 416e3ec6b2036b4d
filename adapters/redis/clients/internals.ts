interface Prefixed {
  readonly _keyPrefix?: string | Buffer
  readonly options?: { readonly keyPrefix?: unknown }
  /** A cluster keeps its options here. */
  readonly _options?: { readonly keyPrefix?: unknown }
}

/** node-redis adds its `keyPrefix` to the commands that it builds, but not in `sendCommand`. */
export const keyPrefixOf = (client: object) => String((client as Prefixed)._keyPrefix ?? '')

/** True if the client was given a `keyPrefix` that `keyPrefixOf` does not find, as in node-redis 5. */
export function hasUnusedPrefix(client: object): boolean {
  const { options, _options } = client as Prefixed
  return Boolean((options ?? _options)?.keyPrefix) && keyPrefixOf(client) === ''
}
