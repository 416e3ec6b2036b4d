import type { InvalidationRecord, Message } from '../../src/fleet/coordinator.js'

/**
 * A key-value view of JSON records within one transaction. A record with a TTL may be evicted
 * early.
 */
export interface Records {
  /** Wall-clock time, which all processes on the host share. */
  readonly now: number
  get<T>(key: string): T | undefined
  /** Without `ttlMs`, an existing record keeps its expiry and a new one never expires. */
  set(key: string, value: unknown, ttlMs?: number): void
  /** Extends a record's expiry to at least `ttlMs` from now. */
  extend(key: string, ttlMs: number): void
  delete(key: string): void
  /** Sends a message to `member`, or to all processes if it is omitted. */
  publish(message: Message, member?: string): void
}

export const lineKey = (epoch: string, counter: number) => `i:${epoch}:${counter}`

/** Returns the log records at these positions, or undefined if any of them is missing. */
export function linesAt(
  records: Records,
  epoch: string,
  counters: number[],
): InvalidationRecord[] | undefined {
  const lines = counters.map((counter) => records.get<InvalidationRecord>(lineKey(epoch, counter)))
  return lines.every((line) => line !== undefined) ? lines : undefined
}
