import { randomBytes } from 'node:crypto'
import { asBuffer } from '../../src/entry/bytes.js'
import type { Position } from '../../src/entry/codec.js'
import type { TagSet } from '../../src/entry/invalidation.js'
import { stemsOf } from '../../src/fleet/anchors.js'
import type { Fetched, Shortcuts, Storable, Unlock } from '../../src/fleet/coordinator.js'
import type { Store } from '../../src/store/store.js'
import { systemClock } from '../../src/time/system-clock.js'
import { Batch, type Queued } from './batch.js'
import { type Argument, plainError, replyCode } from './clients/client.js'
import type { Commands } from './commands.js'
import { type Keys, markerId } from './keys.js'
import { unlockedMessage, validityIn } from './replies.js'
import { FETCH, PUT, SCATTER } from './scripts/shortcuts.js'

// Two shards hold all of this many keys on one side about once in eight million times.
const PROBES = 24
/** How long to go step by step after the server has refused a script. */
const RETRY_MS = 60_000

/** A marker keeps Redis about as busy as this many bytes of an entry do. */
const MARKER_WEIGHT = 2048

/** Errors that the same work would meet step by step too. */
const OF_THE_SERVER = /^(?:OOM|READONLY|LOADING|BUSY|MASTERDOWN|MISCONF|NOREPLICAS|WRONGTYPE)\b/

interface Read {
  readonly name: string
  readonly owner: string | undefined
  readonly lockMs: number
}

interface Write {
  readonly keys: readonly string[]
  readonly args: readonly Argument[]
}

/** A client with the `stringNumbers` option returns numbers as strings. */
type Numeric = number | string
type Failure = [zero: Numeric, message: Buffer | string]
type Found = [bytes: Buffer, verdict?: Buffer[]]

const isFailure = (result: Found | Failure): result is Failure => typeof result[0] !== 'object'
const errorIn = ([, message]: Failure) => plainError({ message: String(message) })

/** By the number that the script gives where it has no valid entry. */
const MISSES: readonly Fetched[] = [0, 1, 2, 3].map((code) => ({
  bytes: undefined,
  isLocked: code % 2 === 1,
  isInvalid: code >= 2,
}))

/**
 * One round trip for a read or a write, on a Redis that has all keys on one server. The reads of one
 * turn of the event loop share a command, and so do the writes.
 */
export class RedisShortcuts implements Shortcuts {
  #isOneServer: boolean | Promise<boolean> | undefined
  #refusedAt: number | undefined
  #markers: { readonly tags: readonly string[]; readonly ids: string[] } | undefined
  readonly #reads: Batch<Read, Fetched>
  readonly #writes: Batch<Write, boolean>

  constructor(
    private readonly commands: Commands,
    private readonly keys: Keys,
    private readonly plain: Pick<Store, 'get' | 'set'>,
  ) {
    const onTurnEnd = () => {
      this.#writes.flush()
      this.#reads.flush()
      commands.flush()
    }
    this.#reads = new Batch((reads) => void this.#read(reads), onTurnEnd)
    this.#writes = new Batch((writes) => void this.#write(writes), onTurnEnd)
    // A removal, an unlock or an invalidation must not overtake a write that was asked for before it.
    commands.beforeSend = () => this.#writes.flush()
  }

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

  fetch(name: string, owner: string | undefined, lockMs: number): Promise<Fetched> {
    const usable = this.#usable()
    if (usable === true) return this.#reads.add({ name, owner, lockMs })
    if (usable === false) return this.#readPlainly(name)
    return usable.then((is) => (is ? this.fetch(name, owner, lockMs) : this.#readPlainly(name)))
  }

  put(
    { name, bytes, tags, ttlMs }: Storable,
    { epoch, counter }: Position,
    unlock: Unlock | undefined,
  ): Promise<boolean> {
    // It must not wait, or a later write or removal of the entry could overtake it.
    if (this.#usable() !== true) return Promise.resolve(false)
    const keys = [this.keys.entry(name), this.keys.lock(name)]
    for (const id of this.#idsOf(tags)) keys.push(this.keys.markerBy(id))
    const ms = Math.min(Math.ceil(ttlMs), Number.MAX_SAFE_INTEGER)
    const terms = `${tags.length} ${ms} ${counter} ${epoch} ${unlock?.owner ?? ''}`
    const args = [asBuffer(bytes), terms, unlock ? unlockedMessage(name, unlock.notice) : '']
    return this.#writes.add({ keys, args }, bytes.length + tags.length * MARKER_WEIGHT)
  }

  async #read(reads: Queued<Read, Fetched>[]): Promise<void> {
    const keys = [this.keys.fixed[0]]
    const args: Argument[] = [Math.max(...reads.map(({ item }) => item.lockMs))]
    for (const { item } of reads) {
      keys.push(this.keys.entry(item.name), this.keys.lock(item.name))
      args.push(item.owner ?? '')
    }
    const fail = (read: Queued<Read, Fetched>, error: unknown) =>
      this.#isRefusal(error) ? read.resolve(this.#readPlainly(read.item.name)) : read.reject(error)
    let results: (Numeric | Found | Failure)[]
    try {
      results = await this.commands.run(FETCH, keys, args, true)
    } catch (error) {
      return reads.forEach((read) => fail(read, error))
    }
    reads.forEach((read, at) => {
      const result = results[at]
      // Large entries filled the reply. The rest go one to a command, so none needs a third try.
      if (result === undefined && at > 0) return void this.#read([read])
      if (!Array.isArray(result)) return read.resolve(MISSES[Number(result) || 0] as Fetched)
      if (isFailure(result)) return fail(read, errorIn(result))
      try {
        const [bytes, verdict] = result
        read.resolve({ bytes, validity: verdict && validityIn(verdict.map(String)) })
      } catch (error) {
        read.reject(error)
      }
    })
  }

  async #readPlainly(name: string): Promise<Fetched> {
    return { bytes: (await this.plain.get(name)) ?? undefined }
  }

  async #write(writes: Queued<Write, boolean>[]): Promise<void> {
    const keys = [this.keys.fixed[0]]
    const args: Argument[] = [this.keys.channel]
    for (const { item } of writes) {
      for (const key of item.keys) keys.push(key)
      args.push(...item.args)
    }
    const fail = (write: Queued<Write, boolean>, error: unknown) =>
      this.#isRefusal(error) ? write.resolve(false) : write.reject(error)
    try {
      const results = await this.commands.run<(Numeric | Failure)[]>(PUT, keys, args)
      writes.forEach((write, at) => {
        const result = results[at]
        if (Array.isArray(result)) fail(write, errorIn(result))
        else write.resolve(Number(result) === 1)
      })
    } catch (error) {
      for (const write of writes) fail(write, error)
    }
  }

  /** An entry's marker list and its write need the same digests, one right after the other. */
  #idsOf(tags: readonly string[]): string[] {
    if (this.#markers?.tags !== tags) this.#markers = { tags, ids: tags.map(markerId) }
    return this.#markers.ids
  }

  /** True if the server only objects to the script. The work then goes step by step for a while. */
  #isRefusal(error: unknown): boolean {
    const { message } = error as Error
    const isReply = replyCode(message) !== undefined || /script/i.test(message)
    if (!isReply || OF_THE_SERVER.test(message)) return false
    this.#refusedAt = systemClock.monotonic()
    return true
  }

  #usable(): boolean | Promise<boolean> {
    const refusedAt = this.#refusedAt
    if (refusedAt !== undefined && systemClock.monotonic() - refusedAt < RETRY_MS) return false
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
