// A module hook that takes one safeguard out of the built code, to show that its loss is noticed.

export const MUTATIONS = {
  'position-before-fill': [
    [
      'read-through/commit.js',
      'tagSet, this.readVersion,',
      'tagSet, this.env.engine.invalidations.readVersion(),',
    ],
    [
      'mount/fill/pending-entry.js',
      'readVersion: commit.readVersion',
      'readVersion: ctx.mount.engine.invalidations.readVersion()',
    ],
  ],
  'waiters-vary-check': [['mount/lookup.js', 'variantFor(ctx, names) !== variant', 'false']],
  'lease-check': [
    ['engine/invalidations.js', '!this.fleet.lease.leased', '!this.fleet.lease.joined'],
  ],
  'wall-clock-lease': [['fleet/lease.js', 'wallTimeOf(clock) < this.#leasedUntilWall', 'true']],
  'offline-bound': [
    ['engine/invalidations.js', 'this.#vouchedAt() >= since', 'this.#vouchedAt() > 0'],
  ],
  'value-tags': [['values/pass-up.js', 'tags: entry.tags', 'tags: []']],
  'run-limit': [
    ['flight/run-limit.js', 'this.#running >= this.limit', 'this.#running > this.limit'],
  ],
  'version-prefix': [['engine/engine.js', 'digest(prefix + key)', 'digest(key)']],
  'credential-check': [['http/credentials.js', 'barred === 0', 'true']],
  'fleet-lock': [['fleet/locks.js', 'return holder === owner', 'return true']],
  'store-timeout': [['time/deadline.js', 'this.#left = ms', 'this.#left = 4 * ms']],
  'stored-headers': [['http/stored-fields.js', 'hops.includes(name) || omit(name)', 'true']],
}

let edits
export const initialize = (name) => void (edits = MUTATIONS[name])

export async function load(url, context, next) {
  const loaded = await next(url, context)
  const edit = edits.find(([file]) => url.endsWith(`/dist/src/${file}`))
  if (!edit) return loaded
  const source = String(loaded.source).replace(edit[1], edit[2])
  if (source === String(loaded.source)) throw new Error(`${edit[0]} no longer has ${edit[1]}`)
  return { ...loaded, source }
}
