import { randomBytes } from 'node:crypto'
import { asBuffer } from '../../src/entry/bytes.js'
import type { Position } from '../../src/entry/codec.js'
import type { TagSet } from '../../src/entry/invalidation.js'
import { stemsOf } from '../../src/fleet/anchors.js'
import type { Fetched, Shortcuts, Storable, Unlock } from '../../src/fleet/coordinator.js'
import type { Store } from '../../src/store/store.js'
import { systemClock } from '../../src/time/system-clock.js'
import { replyCode } from './clients/client.js'
import type { Commands } from './commands.js'
import { type Keys, markerId } from './keys.js'
import { releaseArguments, validityIn } from './replies.js'
import { FETCH, PUT, SCATTER } from './scripts/shortcuts.js'

// Two shards hold all of this many keys on one side about once in eight million times.
const PROBES = 24
/** How long to go step by step after the server has refused a script. */
const RETRY_MS = 60_000

/** Errors that the same work would meet step by step too. */
const OF_THE_SERVER = /^(?:OOM|READONLY|LOADING|BUSY|MASTERDOWN|MISCONF|NOREPLICAS|WRONGTYPE)\b/

/** One round trip for a read or a write, on a Redis that has all keys on one server. */
export class RedisShortcuts implements Shortcuts {
  #isOneServer: boolean | Promise<boolean> | undefined
  #refusedAt = -Infinity
  #markers: { readonly tags: readonly string[]; readonly ids: string[] } | undefined

  constructor(
    private readonly commands: Commands,
    private readonly keys: Keys,
    private readonly plain: Pick<Store, 'get' | 'set'>,
  ) {}

  serve({ get, set }: Pick<Store, 'get' | 'set'>): boolean {
    return get === this.plain.get && set === this.plain.set
  }

  /** Call this once there is a connection, so that no request has to wait for the answer. */
  prepare(): void {
    void this.#usable()
  }

  markerList(tagSet: TagSet): unknown {
    if (this.#isOneServer === false) return undefined
    return [this.#idsOf(tagSet.tags).join(''), stemsOf(tagSet).join('\n')]
  }

  async fetch(name: string, owner: string | undefined, lockMs: number): Promise<Fetched> {
    type Reply = number | string | [Buffer, Buffer[]?]
    const usable = this.#usable()
    if (usable === true || (await usable)) {
      try {
        const reply = await this.commands.run<Reply>(
          FETCH,
          this.#keysOf(name),
          [owner ?? '', lockMs],
          true,
        )
        if (!Array.isArray(reply)) return { bytes: undefined, isLocked: Number(reply) === 1 }
        return { bytes: reply[0], validity: reply[1] && validityIn(reply[1].map(String)) }
      } catch (error) {
        this.#refused(error)
      }
    }
    return { bytes: (await this.plain.get(name)) ?? undefined }
  }

  async put(
    { name, bytes, tags, ttlMs }: Storable,
    position: Position,
    unlock: Unlock | undefined,
  ) {
    // It must not wait, or a later write or removal of the entry could overtake it.
    if (this.#usable() !== true) return false
    const keys = [...this.#keysOf(name), ...this.#idsOf(tags).map((id) => this.keys.markerBy(id))]
    const args = [position.epoch, position.counter, Math.ceil(ttlMs), asBuffer(bytes)]
    if (unlock) args.push(...releaseArguments(this.keys, name, unlock))
    try {
      return Number(await this.commands.run(PUT, keys, args)) === 1
    } catch (error) {
      this.#refused(error)
      return false
    }
  }

  #keysOf(name: string): string[] {
    const { keys } = this
    return [keys.fixed[0], keys.entry(name), keys.lock(name)]
  }

  /** An entry's marker list and its write need the same digests, one right after the other. */
  #idsOf(tags: readonly string[]): string[] {
    if (this.#markers?.tags !== tags) this.#markers = { tags, ids: tags.map(markerId) }
    return this.#markers.ids
  }

  /** Throws, unless the server only objects to the script. */
  #refused(error: unknown): void {
    const { message } = error as Error
    const isReply = replyCode(message) !== undefined || /script/i.test(message)
    if (!isReply || OF_THE_SERVER.test(message)) throw error
    this.#refusedAt = systemClock.monotonic()
  }

  #usable(): boolean | Promise<boolean> {
    if (systemClock.monotonic() - this.#refusedAt < RETRY_MS) return false
    return (this.#isOneServer ??= this.#probe().then(
      (found) => (this.#isOneServer = found),
      () => {
        this.#isOneServer = undefined
        if (this.commands.state === 'ready') this.#refusedAt = systemClock.monotonic()
        return false
      },
    ))
  }

  /**
   * A Cluster refuses a script whose keys are far apart. A sharding proxy runs it on one shard and
   * says nothing, and then single commands do not find what the script wrote.
   */
  async #probe(): Promise<boolean> {
    const { commands, keys } = this
    if ((await commands.model).isCluster) return false
    const start = randomBytes(6).toString('hex')
    const names = Array.from({ length: PROBES }, (_, at) => keys.probe(`${start}${at}`))
    await commands.run(SCATTER, names, [])
    const removed = await Promise.all(names.map((name) => commands.onKey('unlink', name)))
    return removed.every((count) => Number(count) === 1)
  }
}
