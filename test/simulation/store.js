import { RecordsCoordinator } from '../../dist/adapters/sqlite/coordinator.js'
import { coordinatedBy } from '../../dist/src/fleet/fleet.js'

export const LEASE = 1000

/**
 * A store across a network. Calls and messages overtake each other; for a process that is `flaky`
 * they are also held up, lost and repeated, and for one that is `cutOff` all are lost. A process's
 * `roundTrip` is added to each call.
 */
export class SimulatedStore {
  #data = new Map()
  #listeners = new Map()

  constructor(world, random) {
    Object.assign(this, { world, random })
  }

  /** How many invalidations the log has taken. */
  get counter() {
    return this.#records().get('state').counter
  }

  evict(all) {
    if (all) this.#data.clear()
    else this.#data.delete(this.random.pick([...this.#data.keys()]))
  }

  /** The store as one process has it. */
  storeFor(node) {
    const call = (work) => this.#call(node, work)
    const backend = {
      clock: node.clock,
      connection: 'ready',
      transact: (_, work) => call(() => work(this.#records())),
      listen: (member, listener) => this.#listeners.set(member, { node, listener }),
    }
    const coordinator = new RecordsCoordinator(backend, LEASE, node.queue ?? 4, node.offlineTtl)
    coordinator.reconnect = () => node.onReconnect?.()
    return {
      name: 'simulated',
      get: (key) => call(() => this.#get(`e:${key}`)),
      set: (key, bytes, ttl) => call(() => this.#set(`e:${key}`, bytes, ttl)),
      delete: (key) => call(() => void this.#data.delete(`e:${key}`)),
      clear: () =>
        call(() =>
          [...this.#data.keys()].forEach((key) => key.startsWith('e:') && this.#data.delete(key)),
        ),
      ...coordinatedBy(coordinator),
    }
  }

  #get(key) {
    const record = this.#data.get(key)
    return record?.until > this.world.time ? record.value : undefined
  }

  #set(key, value, ttl) {
    const until =
      ttl === undefined ? (this.#data.get(key)?.until ?? Infinity) : this.world.time + ttl
    this.#data.set(key, { value, until })
  }

  #records() {
    return {
      now: this.world.now,
      get: (key) => JSON.parse(this.#get(key) ?? 'null') ?? undefined,
      set: (key, value, ttl) => this.#set(key, JSON.stringify(value), ttl),
      extend: (key, ttl) =>
        (this.#data.get(key).until = Math.max(this.#data.get(key).until, this.world.time + ttl)),
      delete: (key) => this.#data.delete(key),
      publish: (message, only) => {
        const text = JSON.stringify(message)
        for (const [member, { node, listener }] of this.#listeners) {
          if ((only ?? member) !== member || (node.deaf && this.random.chance(0.7))) continue
          this.#travel(node, () => listener.heard(JSON.parse(text)), node)
        }
      },
    }
  }

  #call(node, work) {
    return new Promise((resolve, reject) => {
      const arrive = () => {
        const result = work()
        this.#travel(node, () => resolve(result), node, reject)
      }
      this.#travel(node, arrive, undefined, reject)
    })
  }

  #travel(node, arrive, owner, reject) {
    const { world, random } = this
    const fault = node.cutOff
      ? random.pick(['lost', 'refused'])
      : node.flaky && random.chance(0.06) && random.pick(['lost', 'refused', 'late', 'twice'])
    const slowness = (node.roundTrip ?? 0) / 2
    if (fault || slowness) node.troubled = true
    if (fault === 'refused' && reject) world.after(1, () => reject(new Error('refused')), node)
    if (fault === 'late' || fault === 'twice') world.after(50 + random.below(2500), arrive, owner)
    if (!fault || fault === 'twice')
      world.after(slowness + 1 + random.below(random.chance(0.1) ? 12 : 3), arrive, owner)
  }
}
