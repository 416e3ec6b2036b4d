import type { Engine } from '../engine/engine.js'
import { digest } from '../entry/digest.js'
import type { PartitionedCall } from './dependency.js'

/** Digests of partitions, by the name of their wrapped function. */
export type PartitionDigests = Readonly<Record<string, string>>

type Reader = PartitionedCall['read']

/** The partition that each reader gave, and the name that entries know it by. */
export type Partitions = ReadonlyMap<Reader, readonly [name: string, partition: string | undefined]>

/** For each cache, the `scope` options that its responses may depend on, by name. */
const readers = new WeakMap<Engine, Map<string, Reader>>()

// More functions with one name are being wrapped again and again, and no later request could ask them.
const MOST_NAMESAKES = 8

export function registerPartition(engine: Engine, name: string, read: Reader): void {
  const known = readers.get(engine) ?? new Map<string, Reader>()
  readers.set(engine, known)
  for (let count = 1; count <= MOST_NAMESAKES; count++) {
    const own = count === 1 ? name : `${name}#${count}`
    if ((known.get(own) ?? read) === read) return void known.set(own, read)
  }
  engine.reporter.warn(
    `many functions with a scope are called ${name}, so responses that use them are not stored. ` +
      'Wrap each function once, under a name of its own.',
  )
}

function partitionBy(read: Reader | undefined): string | undefined {
  try {
    return read?.()
  } catch {
    // Outside its usual context a scope may well throw, which means that there is none.
    return undefined
  }
}

/** Call this before a handler runs. The partitions that are set by then came from earlier layers. */
export function partitionsNow(engine: Engine): Partitions | undefined {
  const known = readers.get(engine)
  return known && new Map(Array.from(known, ([name, read]) => [read, [name, partitionBy(read)]]))
}

/**
 * True if the run called a function that was not known when it began, such as another cache's. Its
 * partition may have been inherited unseen. The next run will know it.
 */
export function usedUnknownPartition(
  engine: Engine,
  before: Partitions | undefined,
  calls: Iterable<PartitionedCall>,
): boolean {
  let isUnknown = false
  for (const { name, read } of calls) {
    if (before?.has(read)) continue
    registerPartition(engine, name, read)
    isUnknown = true
  }
  return isUnknown
}

/**
 * The partitions that a run used, and that were set before it began. The response's key may lack
 * these, so each hit checks them.
 */
export function inheritedPartitions(
  before: Partitions | undefined,
  calls: Iterable<PartitionedCall>,
): PartitionDigests | undefined {
  if (!before) return undefined
  const inherited = [...calls].flatMap(({ read, partition }) => {
    const [name = '', earlier] = before.get(read) ?? []
    return earlier === partition ? [[name, digest(partition)] as const] : []
  })
  return inherited.length === 0 ? undefined : Object.fromEntries(inherited)
}

/** True if the running code has the partitions that a response was made with. */
export function hasPartitions(engine: Engine, scopes: PartitionDigests): boolean {
  return Object.entries(scopes).every(([name, expected]) => {
    const read = readers.get(engine)?.get(name)
    const partition = partitionBy(read)
    if (partition !== undefined && digest(partition) === expected) return true
    if (read)
      engine.reporter.warn(
        `requests with one key differ in the scope of ${name}, so they keep replacing each other's ` +
          'response. Give the rule a `vary` or `user` that tells them apart.',
      )
    return false
  })
}
