import type { Engine } from '../engine/engine.js'
import { digest } from '../entry/digest.js'
import type { PartitionedCall } from './dependency.js'

/** Digests of partitions, by the name of their wrapped function. */
export type PartitionDigests = Readonly<Record<string, string>>

/** The `scope` option of each wrapped function in the process, by the function's name. */
const readers = new Map<string, PartitionedCall['read']>()

export function registerPartition(name: string, read: PartitionedCall['read']): void {
  readers.set(name, read)
}

function partitionNow(name: string): string | undefined {
  try {
    return readers.get(name)?.()
  } catch {
    // Outside its usual context a scope may well throw, which means that there is none.
    return undefined
  }
}

/** Call this before a handler runs. The partitions that are set by then came from earlier layers. */
export function partitionsNow(): ReadonlyMap<string, string | undefined> | undefined {
  if (readers.size === 0) return undefined
  return new Map(Array.from(readers.keys(), (name) => [name, partitionNow(name)]))
}

/**
 * The partitions that a run used, and that were set before it began. The response's key may lack
 * these, so each hit checks them.
 */
export function inheritedPartitions(
  before: ReturnType<typeof partitionsNow>,
  calls: Iterable<PartitionedCall>,
): PartitionDigests | undefined {
  if (!before) return undefined
  const inherited = [...calls].filter(({ name, partition }) => before.get(name) === partition)
  if (inherited.length === 0) return undefined
  return Object.fromEntries(inherited.map(({ name, partition }) => [name, digest(partition)]))
}

/** True if the running code has the partitions that a response was made with. */
export function hasPartitions({ reporter }: Engine, scopes: PartitionDigests): boolean {
  return Object.entries(scopes).every(([name, expected]) => {
    const partition = partitionNow(name)
    if (partition !== undefined && digest(partition) === expected) return true
    reporter.warn(
      `requests with one key differ in the scope of ${name}, so they keep replacing each other's ` +
        'response. Give the rule a `vary` or `user` that tells them apart.',
    )
    return false
  })
}
