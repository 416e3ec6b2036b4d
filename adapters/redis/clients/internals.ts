/** node-redis adds its `keyPrefix` to the commands that it builds, but not in `sendCommand`. */
export const keyPrefixOf = (client: object) =>
  String((client as { _keyPrefix?: string | Buffer })._keyPrefix ?? '')
