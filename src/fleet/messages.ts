import { isTextList } from '../options/check.js'
import type { InvalidationRecord, Message } from './coordinator.js'

function checkLine(line: InvalidationRecord): InvalidationRecord {
  if (isTextList(line.tags) && isTextList(line.patterns) && Number.isFinite(line.at)) return line
  throw new Error('a line of the log is damaged')
}

/** Parses a log record. Throws if it is malformed. */
export function parseRecord(text: string): InvalidationRecord {
  return checkLine(JSON.parse(text) as InvalidationRecord)
}

/**
 * Parses a message. Throws if it is malformed. Unknown kinds, which a later version may add, are
 * accepted here and ignored by the receiver.
 */
export function parseMessage(text: string): Message {
  const message = JSON.parse(text) as Message
  if (message.kind === 'line') checkLine(message.line)
  const positioned = message.kind === 'line' || message.kind === 'applied'
  if (positioned && !Number.isInteger(message.position.counter)) {
    throw new Error('a message is damaged')
  }
  return message
}
