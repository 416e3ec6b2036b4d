import type {
  InvalidationRecord,
  Message,
  UnlockNotice,
  ValidityCheck,
} from '../../src/fleet/coordinator.js'
import { parseRecord } from '../../src/fleet/messages.js'

/** Reads a pattern from the index: its time, a space, and some fields of its log record. */
function parsePattern(text: string): InvalidationRecord {
  const space = text.indexOf(' ')
  return parseRecord(`{"tags":[],"at":${text.slice(0, space)},${text.slice(space)}}`)
}

/** Reads what the Lua function `check` gave. */
export function validityIn([softened, ...lines]: readonly string[]): ValidityCheck {
  const softenedAt = softened ? Number(softened) : undefined
  return { valid: softened !== undefined, softenedAt, patterns: lines.map(parsePattern) }
}

/** What the release of a lock tells the processes that wait for it. */
export function unlockedMessage(
  name: string,
  { ending, leader, isPutAside }: UnlockNotice,
): string {
  return JSON.stringify({ kind: 'unlocked', name, ending, leader, isPutAside } satisfies Message)
}
